const rows = JSON.parse(document.getElementById("rows").textContent);
const measures = JSON.parse(document.getElementById("measures").textContent);
const [clipChoice, speedChoice, takes, filter, order, body, earlier, later, extent] = [
  "clip", "speed", "takes", "filter", "order", "row-list", "earlier", "later", "extent",
].map((id) => document.getElementById(id));
const PAGE = 15;
let first = 0;

const figure = (value) => (value === null ? "–" : value.toFixed(2));
const distinct = (key) => [...new Set(rows.map((row) => row[key]))];

const chosen = () => [clipChoice.value, speedChoice.value];

function take(id, number, name, detail) {
  const label = [`${number} · ${name}`, element("small", {}, detail)];
  const picture = element("img", { src: `pictures/${id}.jpg`, alt: `Spectrogram: ${name}` });
  const button = playButton(`listening/audio/${id}.flac`, ...label);
  return element("div", { className: "take" }, button, element("div", {}, picture));
}

function showClip() {
  resetPlayer();
  const ofClip = rows.filter((row) => row.clip === clipChoice.value);
  const shown = ofClip.filter((row) => row.speed === Number(speedChoice.value));
  takes.style.removeProperty("--at");
  takes.replaceChildren(
    take(ofClip[0].original_id, 0, "Original", "speed 1"),
    ...shown.map((row, i) => take(row.id, i + 1, row.model, `${figure(row.spectral_db)} dB`)),
  );
}

function showRows() {
  const words = filter.value.toLowerCase();
  const found = rows.filter((row) => `${row.clip} ${row.model}`.toLowerCase().includes(words));
  found.sort((a, b) => (b[order.value] ?? -1) - (a[order.value] ?? -1));
  const shown = [order.value, ...measures.filter((name) => name !== order.value)];
  document.getElementById("columns").append(...shown.map((name) => document.querySelector(`[data-measure=${name}]`)));
  const lines = found.slice(first, first + PAGE).map((row) => {
    const link = element("a", { href: "#listen" }, row.clip);
    link.dataset.row = row.id;
    const names = [link, row.model].map((name) => element("td", { className: "name" }, name));
    const numbers = shown.map((name) => {
      const at = row[`${name}_worst_at`] ?? null;
      const moment = at === null ? [] : [element("small", {}, `at ${figure(at)} s`)];
      return element("td", {}, figure(row[name]), ...moment);
    });
    return element("tr", {}, ...names, element("td", {}, String(row.speed)), ...numbers);
  });
  body.replaceChildren(...lines);
  extent.textContent = `${found.length && first + 1} to ${first + lines.length} of ${found.length}`;
  earlier.disabled = first === 0;
  later.disabled = first + PAGE >= found.length;
}

for (const [choice, key] of [[clipChoice, "clip"], [speedChoice, "speed"]]) {
  choice.append(...distinct(key).map((value) => new Option(value, value)));
  choice.onchange = () => (history.replaceState(chosen(), ""), showClip());
}
filter.oninput = order.onchange = () => ((first = 0), showRows());
earlier.onclick = () => ((first -= PAGE), showRows());
later.onclick = () => ((first += PAGE), showRows());
player.ontimeupdate = () => takes.style.setProperty("--at", `${(100 * player.currentTime) / player.duration || 0}%`);
// Each entry of the history has its clip, so that Back brings the players back with the choice.
function showEntry() {
  const [clip, speed] = history.state ?? chosen();
  const isShown = takes.children.length && String(chosen()) === String([clip, speed]);
  if (rows.some((row) => row.clip === clip && row.speed === Number(speed))) {
    [clipChoice.value, speedChoice.value] = [clip, speed];
  }
  history.replaceState(chosen(), "");
  if (!isShown) showClip();
}

document.addEventListener("click", (event) => {
  const row = rows.find(({ id }) => id === event.target.dataset?.row);
  if (!row) return;
  event.preventDefault();
  history.pushState([row.clip, String(row.speed)], "", "#listen");
  showEntry();
  document.getElementById("listen").scrollIntoView();
  takes.querySelector(".play").focus({ preventScroll: true });
});
addEventListener("popstate", showEntry);
onKey((key) => /^\d$/.test(key) && takes.querySelectorAll(".play")[key]?.click());
showEntry();
showRows();
