// The one state from which all controls and pictures are drawn, and its text in the address.

const START = {
  mu: PARAMETERS.map(startOf),
  reference: null, // the parameters to compare with
  show: "current", // or "reference", or "difference"
  field: 0, // in QUANTITIES
  view: 0,
  time: null, // null for the last
  probe: null,
  scale: null, // the range of the colours, if it is held
  output: 0, // the series that is plotted
  turn: [-1, 0.5], // azimuth and elevation
  zoom: 1,
  pan: [0, 0], // the place in the middle of the picture, in sizes of the domain
};
const MOST_ZOOM = 50;

let state = START;

/** One of a list, by its name. */
const named = (list) => ({
  write: (k) => list[k].name,
  read(text) {
    const k = list.findIndex(({ name }) => name === text);
    if (k < 0) throw new Refusal(`The page has no "${text}".`);
    return k;
  },
});
const pair = (valid) => ({
  write: (values) => values.join(","),
  read(text) {
    const values = parseNumbers(text, 2);
    if (!valid(...values)) throw new Refusal(`${text} is out of range.`);
    return values;
  },
});

/** How the address holds each part but the parameters. A `read` sees the parts before its own. */
const KEYS = {
  show: {
    write: String,
    read(text, { reference }) {
      if (reference && ["current", "reference", "difference"].includes(text)) return text;
      throw new Refusal(`There is no "${text}" to show.`);
    },
  },
  field: named(QUANTITIES),
  view: named(VIEWS),
  output: named(content.outputs),
  time: { write: String, read: (text, { mu }) => parseTime(solved(mu).times, text) },
  probe: {
    write: ({ simplex, weights }) => [simplex, ...weights].join(","),
    read(text, { view }) {
      const [count, width] = VIEWS[view].simplices.shape;
      const [simplex, ...weights] = parseNumbers(text, 1 + width);
      if (
        Number.isInteger(simplex) &&
        simplex >= 0 &&
        simplex < count &&
        Math.min(...weights) > -1e-6 &&
        Math.abs(sum(weights) - 1) < 1e-6
      )
        return { simplex, weights };
      throw new Refusal("This view has no such point.");
    },
  },
  scale: pair((low, high) => low < high && Number.isFinite(high - low)),
  turn: pair((azimuth, elevation) => Math.abs(elevation) <= Math.PI / 2),
  zoom: { write: String, read: (text) => parseWithin(text, 1, MOST_ZOOM) },
  pan: pair((x, y) => Math.max(Math.abs(x), Math.abs(y)) <= 0.5),
};
const POINTS = { mu: "mu.", reference: "ref." }; // the prefixes of their parameters' names

/** The saved time that is nearest to a typed one. The ends count as they are shown, too. */
function parseTime(times, text) {
  const [first, last] = [times[0], times.at(-1)],
    digits = digitsApart(times);
  const low = Math.min(first, rounded(first, digits)),
    high = Math.max(last, rounded(last, digits));
  return times[nearest(times, parseWithin(text, low, high))];
}

function addressOf(given) {
  const entries = Object.entries(POINTS).flatMap(
    ([key, prefix]) =>
      given[key]?.map((value, i) => [prefix + PARAMETERS[i].name, valueText(value, i)]) ?? [],
  );
  for (const [key, { write }] of Object.entries(KEYS))
    if (JSON.stringify(given[key]) !== JSON.stringify(START[key]))
      entries.push([key, write(given[key])]);
  const escaped = (text) => encodeURIComponent(text).replaceAll("%2C", ",");
  return `#${entries.map((entry) => entry.map(escaped).join("=")).join("&")}`;
}

/** The state that an address holds, and a sentence on each part that cannot be used. */
function stateOf(address) {
  // A plus sign is that of an exponent, and not a space as in a form.
  const entries = new URLSearchParams(address.slice(1).replaceAll("+", "%2B"));
  const found = { ...START },
    faults = [];
  const take = (key, read) => {
    const text = entries.get(key);
    entries.delete(key);
    try {
      return text === null ? undefined : read(text, found);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      faults.push(`${key}: ${error.message}`);
    }
  };
  for (const [key, prefix] of Object.entries(POINTS)) {
    const values = PARAMETERS.map((p) => take(prefix + p.name, (text) => parseValue(p, text)));
    if (values.some((x) => x !== undefined)) found[key] = values.map((x, i) => x ?? found.mu[i]);
  }
  for (const [key, { read }] of Object.entries(KEYS)) found[key] = take(key, read) ?? START[key];
  for (const key of entries.keys()) faults.push(`${key}: The page has nothing of this name.`);
  return [found, faults];
}

/** All that the controls and the pictures show of a state. */
function sceneOf(given) {
  const quantity = QUANTITIES[given.field],
    view = VIEWS[given.view],
    current = solved(given.mu);
  // Under other loads the reference may end sooner, and is then shown at its last time.
  const step = nearest(current.times, given.time ?? current.times.at(-1));
  const stepOf = ({ times }) => nearest(times, current.times[step]);
  const reference = given.reference && solved(given.reference);
  const drawn = given.show === "reference" ? reference : current;
  const stencil = given.probe && stencilOf(view, given.probe, quantity.onCells);
  const places = placesAt(drawn, stepOf(drawn)),
    box = frameBox(given);
  return {
    ...given,
    quantity,
    view,
    current,
    reference,
    drawn,
    step,
    stepOf,
    stencil,
    places,
    box,
  };
}

/** What the picture makes room for. It holds the first shape too, so that a change of size shows. */
const frameBox = cached(
  ({ view, mu, reference }) => {
    const solutions = [START.mu, mu, reference ?? mu].map((point) => solved(point));
    return boxOf(
      VIEWS[view],
      [...new Set(solutions)].flatMap((solution) => {
        const last = solution.times.length - 1,
          count = MOTION ? Math.min(last, 16) : 0;
        return Array.from({ length: count + 1 }, (_, k) =>
          placesAt(solution, Math.round((k * last) / count) || 0),
        );
      }),
    );
  },
  ({ view, mu, reference }) => [view, (MOTION || content.shape.process) && [mu, reference]],
);
