const test = JSON.parse(document.getElementById("test").textContent);
const [heading, trialView, versions, endView, back, next, hint, tally] = [
  "heading", "trial", "versions", "end", "back", "next", "hint", "tally",
].map((id) => document.getElementById(id));
const CLIPS_A_ROUND = 10;
const GRADES = ["Poor", "Weak", "Fair", "Good", "Excellent"];
const KEY = `listening-${test.id}`;

function shuffled(items) {
  const drawn = items.map((item) => [Math.random(), item]);
  return drawn.sort(([a], [b]) => a - b).map(([, item]) => item);
}

function newRound() {
  return shuffled(test.clips).slice(0, CLIPS_A_ROUND).map(({ original, speeds }) => {
    const [{ speed, versions }] = shuffled(speeds);
    return { original, speed, versions: shuffled(versions), ratings: {} };
  });
}

// Every tab works on the stored ratings, and reads them again before each change.
let state = null;

function reload() {
  try {
    state = JSON.parse(localStorage.getItem(KEY)) ?? state;
  } catch {
    // It goes on with what this tab has.
  }
}

function store() {
  try {
    localStorage.setItem(KEY, JSON.stringify(state));
  } catch {
    document.getElementById("forgetful").hidden = false;
  }
}

function change(edit) {
  if (document.getElementById("forgetful").hidden) reload();
  edit();
  store();
}

const known = new Set(test.clips.flatMap(({ speeds }) => speeds.flatMap((at) => at.versions)));
change(() => {
  state ??= { rater: crypto.getRandomValues(new Uint32Array(2)).join(""), rounds: [], at: 0 };
  const isCurrent = state.rounds.at(-1)?.every((trial) => trial.versions.every((id) => known.has(id)));
  if (!isCurrent) [state.rounds[state.rounds.length], state.at] = [newRound(), 0]; // or the test was made again
});
let [round, at, marked] = [state.rounds.length - 1, state.at, 0];

const current = () => state.rounds[round][at];
const isRated = (trial) => trial.versions.every((id) => trial.ratings[id]);
const ratings = () => state.rounds.flatMap((trials, round) => trials.filter(isRated).flatMap((trial) =>
  trial.versions.map((id) => ({ round, id, rating: trial.ratings[id], time: trial.times?.[id] }))));

function refresh() {
  const trial = current();
  for (const input of versions.querySelectorAll("input")) {
    input.checked = trial?.ratings[input.name] === Number(input.value);
  }
  versions.querySelectorAll("fieldset").forEach((one, index) => one.classList.toggle("marked", index === marked));
  next.disabled = !trial || !isRated(trial);
  hint.hidden = !next.disabled;
  tally.textContent = `${ratings().length} ratings so far.`;
}

function rate(id, value) {
  change(() => {
    const trial = current();
    trial.ratings[id] = value;
    (trial.times ??= {})[id] = Date.now(); // so that `tsmnet mos` knows the later of two files
  });
  refresh();
}

function version(id, index) {
  const name = String.fromCharCode(65 + index);
  const grades = GRADES.map((grade, step) => {
    const value = step + 1;
    const input = element("input", { type: "radio", name: id, value, onchange: () => rate(id, value) });
    return element("label", {}, input, String(value), element("small", {}, grade));
  });
  const parts = [playButton(`audio/${id}.flac`, `Play ${name}`), element("div", { className: "scale" }, ...grades)];
  const box = element("fieldset", {}, element("legend", {}, `Version ${name}`), ...parts);
  box.addEventListener("focusin", () => ((marked = index), refresh()));
  parts[0].addEventListener("click", () => parts[0].focus()); // Safari gives a button no focus
  return box;
}

function show(place) {
  [at, marked] = [place, 0];
  change(() => round === state.rounds.length - 1 && (state.at = at));
  const trials = state.rounds[round], trial = current();
  resetPlayer();
  [trialView.hidden, endView.hidden, back.disabled] = [!trial, Boolean(trial), at === 0];
  const name = `Round ${round + 1}`;
  heading.textContent = trial ? `${name}, clip ${at + 1} of ${trials.length}, at speed ${trial.speed}` : `${name} is complete`;
  const original = trial && playButton(`audio/${trial.original}.flac`, "Play the original");
  versions.replaceChildren(...(trial ? [original, ...trial.versions.map(version)] : []));
  refresh();
}

const go = (place) => (show(place), heading.focus());
back.onclick = document.getElementById("correct").onclick = () => go(at - 1);
next.onclick = () => go(at + 1);
document.getElementById("again").onclick = () => {
  round += 1;
  change(() => (state.rounds[round] ??= newRound())); // another tab may have begun it
  go(0);
};
document.getElementById("save").onclick = () => {
  change(() => {});
  const file = { format_version: test.format_version, test: test.id, rater: state.rater, ratings: ratings() };
  const href = URL.createObjectURL(new Blob([JSON.stringify(file)], { type: "application/json" }));
  element("a", { href, download: `ratings-${state.rater}.json` }).click();
};
addEventListener("storage", () => (reload(), refresh()));
onKey((key) => {
  if (/^[1-5]$/.test(key) && current()) rate(current().versions[marked], Number(key));
  if (/^[0a-z]$/i.test(key)) versions.querySelectorAll(".play")[key === "0" ? 0 : parseInt(key, 36) - 9]?.click();
});
show(at);
