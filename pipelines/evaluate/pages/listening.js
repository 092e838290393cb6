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

function restore() {
  const known = new Set(test.clips.flatMap(({ speeds }) => speeds.flatMap((at) => at.versions)));
  try {
    const saved = JSON.parse(localStorage.getItem(KEY));
    if (saved.rounds.at(-1).some((trial) => trial.versions.some((id) => !known.has(id)))) {
      saved.rounds.push(newRound()); // the test was made again, with other audio
      saved.at = 0;
    }
    return saved;
  } catch {
    const rater = crypto.getRandomValues(new Uint32Array(2)).join("");
    return { rater, rounds: [newRound()], at: 0 };
  }
}

const state = restore();
const isRated = (trial) => trial.versions.every((id) => trial.ratings[id]);
const ratings = () => state.rounds.flatMap((trials, round) =>
  trials.filter(isRated).flatMap((trial) => trial.versions.map((id) => ({ round, id, rating: trial.ratings[id] }))));

function remember() {
  try {
    localStorage.setItem(KEY, JSON.stringify(state));
  } catch {
    document.getElementById("forgetful").hidden = false;
  }
  const trial = state.rounds.at(-1)[state.at];
  next.disabled = !trial || !isRated(trial);
  hint.hidden = !next.disabled;
  tally.textContent = `${ratings().length} ratings so far.`;
}

function version(trial, id, index) {
  const name = String.fromCharCode(65 + index);
  const grades = GRADES.map((grade, step) => {
    const value = step + 1;
    const input = element("input", { type: "radio", name: id, value, checked: trial.ratings[id] === value });
    input.onchange = () => ((trial.ratings[id] = value), remember());
    return element("label", {}, input, String(value), element("small", {}, grade));
  });
  const parts = [playButton(`audio/${id}.flac`, `Play ${name}`), element("div", { className: "scale" }, ...grades)];
  return element("fieldset", {}, element("legend", {}, `Version ${name}`), ...parts);
}

function show(step) {
  state.at += step;
  const trials = state.rounds.at(-1), trial = trials[state.at];
  resetPlayer();
  remember();
  [trialView.hidden, endView.hidden, back.disabled] = [!trial, Boolean(trial), state.at === 0];
  const round = `Round ${state.rounds.length}`;
  heading.textContent = trial ? `${round}, clip ${state.at + 1} of ${trials.length}, at speed ${trial.speed}` : `${round} is complete`;
  if (trial) {
    const original = playButton(`audio/${trial.original}.flac`, "Play the original");
    versions.replaceChildren(original, ...trial.versions.map((id, index) => version(trial, id, index)));
  }
  if (step) heading.focus();
}

back.onclick = () => show(-1);
next.onclick = () => show(1);
document.getElementById("again").onclick = () => (state.rounds.push(newRound()), show(-state.at));
document.getElementById("save").onclick = () => {
  const file = { format_version: test.format_version, test: test.id, rater: state.rater, ratings: ratings() };
  const href = URL.createObjectURL(new Blob([JSON.stringify(file)], { type: "application/json" }));
  element("a", { href, download: `ratings-${state.rater}.json` }).click();
};
show(0);
