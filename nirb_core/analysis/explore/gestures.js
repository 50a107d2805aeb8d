// What a pointer, two fingers and the keys do on the picture.

const picture = element("picture");
const turns = () => !VIEWS[state.view].axes.length;

/** A pan that leaves the middle of the picture on the domain. */
function panned(pan, zoom) {
  const most = (1 - 1 / zoom) / 2;
  return { zoom: rounded(zoom, 5), pan: pan.map((x) => Number(clamp(x, -most, most).toFixed(5))) };
}

/** The picture moved by so many pixels, and enlarged about a place of the canvas. */
function moved([dx, dy], factor = 1, about = middleOf(shown().frame.box)) {
  const { box, units } = shown().frame,
    zoom = clamp(state.zoom * factor, 1, MOST_ZOOM);
  const [x, y] = minus(about, middleOf(box)).map((d) => d * (1 - state.zoom / zoom));
  return panned([state.pan[0] + (x - dx) / units[0], state.pan[1] - (y - dy) / units[1]], zoom);
}

const zoomed = (factor) => moved([0, 0], factor, shown().frame.spot?.slice(0, 2));

function turned([dx, dy]) {
  const angles = [
    (state.turn[0] - dx / 150) % (2 * Math.PI),
    clamp(state.turn[1] + dy / 150, -1.57, 1.57),
  ];
  return { turn: angles.map((angle) => Number(angle.toFixed(3))) };
}

const UNMOVED = { turn: START.turn, zoom: START.zoom, pan: START.pan };

/** The probe at the node or in the cell that a place of the canvas shows, or null. */
function probeFor(x, y) {
  const { frame, scene } = shown(),
    probe = frame.pick(x, y);
  return probe && !scene.quantity.onCells ? atCorner(probe) : probe;
}

/** The probe that is nearest to the middle of the picture, on a spiral from there. */
function centralProbe() {
  const { box } = shown().frame,
    [x, y] = middleOf(box);
  for (
    let angle = 0, r = 0;
    r < Math.hypot(box[2], box[3]) / 2;
    angle += 3 / (r + 3), r = angle / 2
  ) {
    const probe = probeFor(x + r * Math.cos(angle), y + r * Math.sin(angle));
    if (probe) return probe;
  }
  return state.probe;
}

/** The next other node or cell in a direction of the screen, some pixels away at least. */
function nextProbe([dx, dy]) {
  const {
    frame: { spot, box },
    scene: { view, quantity, stencil },
  } = shown();
  if (!spot) return centralProbe();
  if (DIM === 1 && !dx) return state.probe;
  const siteOf = ({ sites, weights }) => sites[weights.indexOf(Math.max(...weights))];
  for (let k = 6; k < Math.max(box[2], box[3]); k += 2) {
    for (const aside of [0, 3, -3]) {
      // a line along the outline may pass just outside it
      const probe = probeFor(spot[0] + k * dx + aside * dy, spot[1] + k * dy + aside * dx);
      if (probe && siteOf(stencilOf(view, probe, quantity.onCells)) !== siteOf(stencil))
        return probe;
    }
  }
  return state.probe;
}

const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const PANS = { a: [1, 0], d: [-1, 0], w: [0, 1], s: [0, -1] };

function changesFor({ key, shiftKey }) {
  const direction = DIRECTIONS[key],
    pan = PANS[key.toLowerCase()];
  if (direction && !shiftKey) return { probe: nextProbe(direction) };
  if (direction && turns()) return turned(direction.map((d) => 30 * d));
  if (direction || pan) return moved((pan ?? direction).map((d) => 30 * d));
  if (key === "Enter" || key === " ") return { probe: centralProbe() };
  if (key === "Escape" || key === "Delete") return { probe: null };
  if ("+=-".includes(key)) return zoomed(key === "-" ? 1 / 1.5 : 1.5);
  return key === "0" ? UNMOVED : null;
}

picture.onkeydown = (event) => {
  const changes = event.ctrlKey || event.metaKey || event.altKey ? null : changesFor(event);
  if (!changes) return;
  event.preventDefault();
  update(changes, event.repeat);
};

const pointers = new Map(); // where each was last seen
let dragged = false;

picture.onpointerdown = ({ pointerId, offsetX, offsetY }) => {
  dragged = pointers.size > 0;
  pointers.set(pointerId, [offsetX, offsetY]);
  picture.setPointerCapture(pointerId);
};
picture.onpointermove = ({ pointerId, offsetX, offsetY, shiftKey }) => {
  const before = pointers.get(pointerId),
    now = [offsetX, offsetY];
  if (!before || !(dragged ||= Math.hypot(...minus(now, before)) > 4)) return;
  pointers.set(pointerId, now);
  const shift = minus(now, before),
    [, other] = [...pointers].find(([id]) => id !== pointerId) ?? [];
  if (other) {
    const [from, to] = [before, now].map((x) => Math.hypot(...minus(x, other)) || 1);
    update(moved([0, 0], to / from, other), true);
  } else update(turns() && !shiftKey ? turned(shift) : moved(shift), true);
};
picture.onpointerup = picture.onpointercancel = ({ pointerId }) => {
  if (pointers.delete(pointerId) && dragged) update({});
};
picture.onclick = ({ offsetX, offsetY }) => {
  const probe = dragged ? null : probeFor(offsetX, offsetY);
  if (probe) update({ probe });
};

// Over a flat picture the wheel scrolls the page. A pinch on a touchpad comes as Ctrl and the wheel.
picture.addEventListener(
  "wheel",
  (event) => {
    if (!turns() && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 16 : 1),
      factor = Math.exp(-clamp(pixels, -20, 20) / 100);
    update(moved([0, 0], factor, [event.offsetX, event.offsetY]), true);
  },
  { passive: false },
);
