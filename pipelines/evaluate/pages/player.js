// One audio element serves every version, and a switch keeps the place in the music.
const player = document.getElementById("player");
let share = 0;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // strings become text, never markup
  return made;
}

function playButton(url, ...label) {
  const button = element("button", { type: "button", className: "play" }, ...label);
  button.setAttribute("aria-pressed", "false");
  button.onclick = () => {
    if (button.getAttribute("aria-pressed") === "true" && !player.paused) return player.pause();
    if (player.duration) share = player.ended ? 0 : player.currentTime / player.duration;
    for (const other of document.querySelectorAll(".play")) {
      other.setAttribute("aria-pressed", String(other === button));
    }
    player.src = url;
    player.play().catch(() => {}); // a quicker switch has replaced this one
  };
  return button;
}

function resetPlayer() {
  share = 0;
  player.removeAttribute("src");
  player.load();
}

player.addEventListener("loadedmetadata", () => (player.currentTime = share * player.duration));
