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

// A method's key finds its name too, as aisle_chi2 does AISLE-χ².
function simplified(text) {
  return text.toLowerCase().replaceAll("_", "-").replaceAll("χ²", "chi2").replace(/\s*=\s*/g, "=");
}

// The values that a row has under a name: in its column, or as NAME=VALUE in any cell.
function valuesOf(name, cells, names) {
  const parts = cells.map((cell) => cell.split(/[ ,()†‡°]+/));
  return parts.flatMap((cell, i) =>
    names[i] === name ? cell : cell.filter((part) => part.startsWith(`${name}=`)).map((part) => part.slice(name.length + 1)),
  );
}

// A plain word may be part of a cell. NAME=A,B needs a whole value, so K=10 does not find K=100.
function testFor(word, texts, names) {
  if (!/[=<>]/.test(word)) return (cells) => cells.some((cell) => cell.includes(word));
  const [, typed, values] = word.match(/^([^=<>!]+)=([^=<>]+)$/) ?? [];
  if (!typed) throw `“${word}” is not understood. Type words, or NAME=VALUE,VALUE.`;
  const name = typed === "estimator" && names.includes("method") ? "method" : typed;
  if (!texts.some((cells) => valuesOf(name, cells, names).length)) {
    throw `This table has no column or setting “${typed}”. Try its value alone.`;
  }
  const isSame = (a, b) => a === b || (a !== "" && b !== "" && Number(a) === Number(b));
  return (cells) => valuesOf(name, cells, names).some((held) => values.split(",").some((value) => isSame(held, value)));
}

function addFilter(table, headings, rows) {
  const textsOf = (cells) => [...cells].map((cell) => simplified(cell.textContent));
  const filter = document.querySelector("#filter").content.cloneNode(true);
  const count = filter.querySelector("output");
  filter.querySelector("input").oninput = ({ target }) => {
    // A comma before NAME= starts another condition, and any other lists values.
    const typed = simplified(target.value).replace(/(=\S*,)\s+(?=[\d.-])/g, "$1");
    const words = typed.split(/[,;]?\s+|[,;](?=[^,;=\s]+=)/).filter(Boolean);
    const texts = rows.map((row) => textsOf(row.cells));
    try {
      const tests = words.map((word) => testFor(word, texts, textsOf(headings)));
      rows.forEach((row, i) => (row.hidden = !tests.every((test) => test(texts[i]))));
      count.value = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
      count.className = "";
    } catch (message) {
      for (const row of rows) row.hidden = true;
      count.value = message;
      count.className = "d";
    }
  };
  count.value = `${rows.length} rows`;
  table.parentElement.before(filter);
}

for (const table of document.querySelectorAll("table")) {
  const parts = [table, [...table.tHead.rows[0].cells], [...table.tBodies[0].rows]];
  addSorting(...parts);
  if (table.tBodies[0].rows.length > LONG_TABLE) addFilter(...parts);
}

const box = document.querySelector("#ui");
const remembered = `aisle: ${box.dataset.store} ${box.defaultValue}`;

function pointLinks() {
  const typed = (box.value.trim() || box.defaultValue).replace(/^:?(\d+)\/?$/, "127.0.0.1:$1");
  const address = typed.replace(/^(?!https?:\/\/)/, "http://").replace(/\/*(#.*)?$/, "/");
  for (const link of document.querySelectorAll("a.mlflow")) {
    link.href = address + link.getAttribute("href").replace(/^[^#]*/, "");
  }
}

box.oninput = () => {
  pointLinks();
  localStorage.setItem(remembered, box.value);
};

function openTarget() {
  const target = document.getElementById(location.hash.slice(1));
  if (target?.tagName === "DETAILS") target.open = true;
  target?.scrollIntoView();
}

addEventListener("hashchange", openTarget);
for (const link of document.querySelectorAll("a[href^='#setting']")) {
  link.onclick = () => void (document.querySelector(link.hash).open = true);
}
addEventListener("pageshow", ({ persisted }) => {
  if (!persisted && location.hash) openTarget();
  box.value = localStorage.getItem(remembered) ?? box.value;
  pointLinks();
});
addEventListener("beforeprint", () => {
  const closed = [...document.querySelectorAll("details.setting:not([open])")];
  for (const section of closed) section.open = true;
  addEventListener("afterprint", () => closed.forEach((section) => (section.open = false)), { once: true });
});
