const LONG_TABLE = 10;
const collator = new Intl.Collator("en", { numeric: true });

// Numbers come first, then text, and blanks last in either direction.
function compare(a, b, sign) {
  const [x, y] = [a, b].map((text) => parseFloat(text.replace("−", "-").replace("inf", "Infinity")));
  if (!a || !b) return !a - !b;
  if (isNaN(x) !== isNaN(y)) return isNaN(x) - isNaN(y);
  return sign * (x - y || collator.compare(a, b));
}

function addSorting(table, headings, rows) {
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.onclick = () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of headings) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      rows.sort((a, b) => compare(a.cells[column].textContent, b.cells[column].textContent, sign));
      table.tBodies[0].append(...rows);
    };
  });
}

// A plain word may be part of a cell. NAME=A,B needs a whole value, so K=10 does not find K=100.
function matches(word, cells, names) {
  const [name, values] = word.split(/=(.+)/);
  if (!values) return cells.some((cell) => cell.includes(word));
  const parts = cells.map((cell) => cell.split(/[ ,()†‡°]+/));
  const own = parts.flatMap((cell, i) =>
    names[i] === name ? cell : cell.filter((part) => part.startsWith(`${name}=`)).map((part) => part.slice(name.length + 1)),
  );
  // A setting's title gives some values without their names, such as its model.
  const held = own.length ? own : parts.flat().filter(isNaN);
  return values.split(",").some((value) => held.includes(value));
}

function addFilter(table, headings, rows) {
  const texts = (cells) => [...cells].map((cell) => cell.textContent.toLowerCase());
  const filter = document.querySelector("#filter").content.cloneNode(true);
  const count = filter.querySelector("output");
  filter.querySelector("input").oninput = ({ target }) => {
    const words = target.value.toLowerCase().replace(/ *= */g, "=").split(/,? +/);
    for (const row of rows) row.hidden = !words.every((word) => matches(word, texts(row.cells), texts(headings)));
    count.value = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  };
  count.value = `${rows.length} rows`;
  table.parentElement.before(filter);
}

for (const table of document.querySelectorAll("table")) {
  const parts = [table, [...table.tHead.rows[0].cells], [...table.tBodies[0].rows]];
  addSorting(...parts);
  if (table.tBodies[0].rows.length > LONG_TABLE) addFilter(...parts);
}

document.querySelector("#ui").oninput = ({ target }) => {
  const address = target.value.trim().replace(/^(?!https?:\/\/)/, "http://").replace(/\/*(#.*)?$/, "/");
  for (const link of document.querySelectorAll("a.mlflow")) {
    link.href = address + link.getAttribute("href").replace(/^[^#]*/, "");
  }
};

for (const link of document.querySelectorAll("a[href^='#setting']")) {
  link.onclick = () => void (document.querySelector(link.hash).open = true);
}
