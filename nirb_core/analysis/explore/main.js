// The loop: a change goes into the state, the state into the address, and all is drawn from it.

let drawn = null; // the scene and the picture's frame; null from a change until they are next drawn
let delayed = null; // the timer that writes the address
let owed = 0; // the time by which the passing states so far would be written at two a second

function shown() {
  if (drawn) return drawn;
  const scene = sceneOf(state);
  showControls(scene);
  drawn = { scene, frame: drawPicture(picture, scene) };
  showProbe(scene, drawn.frame);
  showOutputs(scene);
  showEstimates(scene);
  return drawn;
}

/** Draw once, after however many changes come together. */
function redraw() {
  drawn = null;
  queueMicrotask(shown);
}

function writeAddress() {
  try {
    history.replaceState(null, "", addressOf(state));
  } catch {
    // a sandboxed frame has no address, and Safari refuses one that changes too often
  }
}

/**
 * Browsers limit how often the address changes. So in a long drag, a `passing` state goes there
 * only twice a second, or once it has lasted.
 */
function update(changes, passing = false) {
  state = { ...state, ...changes };
  redraw();
  clearTimeout(delayed);
  delayed = setTimeout(writeAddress, 250);
  if (passing && owed > Date.now() + 10000) return;
  owed = Math.max(owed, Date.now()) + 500 * passing;
  writeAddress();
  if (!passing) for (const message of document.querySelectorAll(".message")) setText(message, "");
}

function readAddress() {
  const [found, faults] = stateOf(location.hash);
  state = found;
  for (const box of document.querySelectorAll("[data-typing]")) delete box.dataset.typing;
  redraw();
  element("address").textContent = faults.length
    ? `Some of the address cannot be used, and has its first value instead. ${faults.join(" ")}`
    : "";
}

addEventListener("hashchange", readAddress);
addEventListener("pageshow", redraw); // on Back, a browser may put old values into the controls
addEventListener("resize", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
readAddress();
