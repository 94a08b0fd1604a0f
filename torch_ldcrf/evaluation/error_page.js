// Draws the sentences of error_page.py. Users' text is only ever set as textContent.
"use strict";

const ROWS_AT_A_TIME = 100;
const RIGHT = 0;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const rowCount = data.rows.length - 1;
const filters = ["verdict", "type", "other"].map(byId);

// For each token, the number of the range that holds it, or -1.
function owners(starts, ends) {
  const found = new Int32Array(data.wordIds.length).fill(-1);
  ends.forEach((end, index) => found.fill(index, starts[index], end));
  return found;
}

const rowOfToken = owners(data.rows, data.rows.slice(1));
const chunkOfToken = data.sides.map((side) => owners(side.start, side.end));
let matching = [];
let drawn = 0;

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// A token's piece of the bar under a chunk. The first piece in a row names the type.
function bar(sideIndex, token, isFirstInRow) {
  const side = data.sides[sideIndex];
  const chunk = chunkOfToken[sideIndex][token];
  if (chunk < 0) return element("span", "bar");
  const type = data.types[side.type[chunk]];
  const opens = side.start[chunk] === token;
  const piece = element("span", `bar v${side.verdict[chunk]}`, opens || isFirstInRow ? type : "");
  piece.classList.toggle("opens", opens);
  piece.classList.toggle("closes", side.end[chunk] === token + 1);
  piece.title = `${data.sideNames[sideIndex]} ${type}: ${data.verdictNames[side.verdict[chunk]]}`;
  return piece;
}

function sentence(row) {
  const tokens = element("div", "tokens");
  tokens.dir = "auto";
  for (let token = data.rows[row]; token < data.rows[row + 1]; token++) {
    const cell = element("span", "token");
    const bars = [0, 1].map((side) => bar(side, token, token === data.rows[row]));
    cell.append(element("span", "word", data.words[data.wordIds[token]]), ...bars);
    tokens.append(cell);
  }
  const names = element("span", "token names");
  names.append(element("span", "word"), ...data.sideNames.map((n) => element("span", "bar", n)));
  const whole = element("article", "");
  whole.append(element("small", "", data.captions[row]), names, tokens);
  return whole;
}

function drawMore() {
  byId("rows").append(...matching.slice(drawn, drawn + ROWS_AT_A_TIME).map(sentence));
  drawn += ROWS_AT_A_TIME;
  byId("more").hidden = drawn >= matching.length;
}

function matchingRows() {
  const [verdict, type, other] = filters.map((filter) => filter.value);
  const fits = (wanted, value) => wanted === "any" || Number(wanted) === value;
  const isMatch = new Uint8Array(rowCount);
  if (verdict === "any" && type === "any" && other === "any") isMatch.fill(1);
  // "Taken for" has a direction, so only the first side's chunks can answer it.
  for (const side of other === "any" ? data.sides : data.sides.slice(0, 1)) {
    side.verdict.forEach((own, chunk) => {
      const isWanted = verdict === "wrong" ? own !== RIGHT : fits(verdict, own);
      if (isWanted && fits(type, side.type[chunk]) && fits(other, side.otherType[chunk])) {
        isMatch[rowOfToken[side.start[chunk]]] = 1;
      }
    });
  }
  return [...isMatch.keys()].filter((row) => isMatch[row]);
}

function applyFilters() {
  matching = matchingRows();
  drawn = 0;
  const [some, all] = [matching.length, rowCount].map((count) => count.toLocaleString("en"));
  byId("count").textContent = `${some} of ${all} sentences`;
  byId("rows").replaceChildren();
  drawMore();
}

const numbered = (names) => names.map((name, index) => new Option(name, index));
const differences = new Option(data.showsAll ? "all differences" : "all errors", "wrong");
filters[0].append(differences, ...numbered(data.verdictNames), new Option("everything", "any"));
filters[0].value = data.showsAll ? "any" : "wrong";
for (const filter of filters.slice(1)) {
  filter.append(new Option("any", "any"), ...numbered(data.types));
}
byId("legend").append(...data.verdictNames.map((name, v) => element("span", `v${v}`, name)));
byId("filters").addEventListener("change", applyFilters);
byId("more").addEventListener("click", drawMore);
for (const button of document.querySelectorAll("#matrix button")) {
  button.addEventListener("click", () => {
    button.value.split(" ").forEach((value, index) => (filters[index].value = value));
    applyFilters();
    byId("heading").scrollIntoView();
  });
}
applyFilters();
