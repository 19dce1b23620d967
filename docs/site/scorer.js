// Sphinx gives a heading that equals the query the same score as any page with one of the query's
// words in a heading. These are its default weights, and `score` breaks that tie.
var Scorer = {
  score: ([page, title, anchor, description, score]) => (anchor ? score + 0.5 : score),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
