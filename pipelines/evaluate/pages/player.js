// One audio element serves every version, and a switch keeps the place in the music.
const [player, trouble] = ["player", "trouble"].map((id) => document.getElementById(id));
let share = 0, turn = 0, playing = "";

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // strings become text, never markup
  return made;
}

function complain() {
  trouble.textContent = `This audio is missing or cannot be decoded: ${playing}`;
  trouble.hidden = false;
}

// A browser cannot seek in a file from a server without Range requests, so it gets the whole file.
async function seekable(url) {
  if (location.protocol === "file:") return url;
  const answer = await fetch(url);
  if (!answer.ok) throw new Error(answer.statusText);
  return URL.createObjectURL(await answer.blob());
}

async function play(url) {
  const mine = ++turn;
  [playing, trouble.hidden] = [url, true];
  const source = await seekable(url).catch(() => null);
  if (mine !== turn) return URL.revokeObjectURL(source); // a quicker switch has replaced this one
  if (player.duration) share = player.ended ? 0 : player.currentTime / player.duration;
  unload();
  if (!source) return complain();
  player.src = source;
  player.play().catch(() => {}); // its error event tells
}

function playButton(url, ...label) {
  const button = element("button", { type: "button", className: "play" }, ...label);
  button.setAttribute("aria-pressed", "false");
  button.onclick = () => {
    if (button.getAttribute("aria-pressed") === "true" && !player.paused) return player.pause();
    for (const other of document.querySelectorAll(".play")) {
      other.setAttribute("aria-pressed", String(other === button));
    }
    play(url);
  };
  return button;
}

function unload() {
  URL.revokeObjectURL(player.src);
  player.removeAttribute("src");
  player.load();
}

function resetPlayer() {
  [share, turn, trouble.hidden] = [0, turn + 1, true];
  unload();
}

function onKey(act) {
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target.matches("input[type=search], select");
    if (!isTyping && !event.ctrlKey && !event.metaKey && !event.altKey) act(event.key);
  });
}

player.addEventListener("loadedmetadata", () => (player.currentTime = share * player.duration));
player.addEventListener("error", complain);
