// A load: a value that is linear between its times. It comes from a CSV file, or from the address.

const MOST_STEPS = 50000; // of a prediction: more would stop the page for many seconds
const MOST_BYTES = 2e7; // of a file
const MOST_IN_ADDRESS = 150000; // characters: browsers take about a million in all

/** The steps from the model's first time to the end of a load. A hundredth of one is round-off. */
function stepsUntil(end) {
  const { step } = content.system;
  return [Math.ceil(content.times[0] / step - 0.01), Math.floor(end / step + 0.01)];
}

/** From rows `[time, value, the row's name]`. A time that comes twice is a jump. */
function loadOf(name, rows) {
  const t = rows.map(([time]) => time),
    gaps = t.map((x, k) => x - (t[k - 1] ?? -Infinity));
  const wrong = gaps.findIndex((gap, k) => gap < 0 || (!gap && !gaps[k - 1]));
  if (wrong >= 0)
    throw new Refusal(`${rows[wrong][2]}: times must increase, and ${exact(t[wrong])} does not.`);
  if (!(t.at(-1) > t[0])) throw new Refusal("A load needs two different times or more.");
  const [first, last] = stepsUntil(t.at(-1)),
    { step } = content.system;
  if (last <= first || last > MOST_STEPS) {
    throw new Refusal(
      `The load ends at ${format(t.at(-1))}. It must end between ` +
        `${format((first + 1) * step)} and ${format(MOST_STEPS * step)}, counted from 0 in the solver's unit.`,
    );
  }
  const rise = Math.max(1e-6 * ends(gaps.filter(Boolean))[0], 4 * Number.EPSILON * t.at(-1));
  return new Load(
    name,
    t.map((x, k) => (gaps[k] ? x : x + rise)),
    rows.map(([, value]) => value),
  );
}

/** Two columns, or else a header that names the time and the `parameter`. */
function readLoad(name, text, parameter) {
  const lines = text
    .split(/\r\n?|\n/)
    .map((line, k) => [line.trim(), `Line ${k + 1}`])
    .filter(([line]) => /[^\s,;]/.test(line) && !/^#(?!N\/A|[A-Z/0]+[!?])/.test(line));
  if (!lines.length) throw new Refusal("The file is empty.");
  const separator = [";", "\t", ","].find((mark) => lines[0][0].includes(mark)) ?? /\s+/;
  const table = lines.map(([line, where]) => [
    line.split(separator).map((each) => each.trim().replace(/^"(.*)"$/, "$1")),
    where,
  ]);
  const [[head]] = table,
    header = head.every((each) => !/^[+-]?[.,]?\d/.test(each)) ? table.shift()[0] : [];
  const names = header.map((each) => each.replace(/\s*[[(].*/, "").toLowerCase());
  let value = names.indexOf(parameter.toLowerCase());
  let time = names.findIndex(
    (each, k) => k !== value && /^(t|time|times|seconds)(_s)?$/.test(each),
  );
  if (head.length === 2) {
    time = time >= 0 ? time : Number(value === 0);
    value = 1 - time;
  }
  if (time < 0 || value < 0)
    throw new Refusal(`Give two columns, or a header with "time" and "${parameter}".`);
  const commas = separator !== "," && !table.some(([cells]) => cells.join().includes("."));
  return loadOf(
    name,
    table.map(([cells, where]) => {
      if (cells.length !== head.length)
        throw new Refusal(`${where} has ${cells.length} cells, not ${head.length}.`);
      try {
        return [
          ...[time, value].map((k) => parseNumber(commas ? cells[k].replace(",", ".") : cells[k])),
          where,
        ];
      } catch (error) {
        throw new Refusal(`${where}: ${error.message}`);
      }
    }),
  );
}

const tableOf = cached(
  (load) => load.times.map((t, k) => `${t},${load.values[k]}`).join(","),
  (load) => load,
  8,
);
const fitsAddress = (load) => tableOf(load).length <= MOST_IN_ADDRESS;

/** Its name, and after a colon its times and values in turn, if they fit. */
const loadText = (load) => `${load.name}:${fitsAddress(load) ? tableOf(load) : ""}`;

function parseLoad(text) {
  const [, name = text, table] = text.match(/^(.*):(.*)$/) ?? [];
  if (!table)
    throw new Refusal(`The load "${name}" is too long for an address: choose its file again.`);
  const cells = table.split(",").map(parseNumber);
  if (cells.length % 2) throw new Refusal("The load is cut short.");
  return loadOf(
    name,
    Array.from({ length: cells.length / 2 }, (_, k) => [
      cells[2 * k],
      cells[2 * k + 1],
      `Row ${k + 1}`,
    ]),
  );
}

/** As those of controls.js. */
function loadControl({ name }, i) {
  const input = element(`file-${i}`),
    canvas = element(`load-${i}`);
  input.onchange = async () => {
    const [file] = input.files;
    if (!file) return;
    try {
      if (file.size > MOST_BYTES)
        throw new Refusal(`A file may have ${MOST_BYTES / 1e6} MB at most.`);
      const load = readLoad(file.name, await file.text(), name);
      update(withValue(i, load));
      if (!fitsAddress(load))
        tell(input, "This load is too long for the address: send its file too.");
    } catch (error) {
      // also that of a file which cannot be read
      tell(input, `${file.name} is not used. ${error.message}`);
    }
    input.value = ""; // so that the same file can be chosen again, once it has changed
  };
  element(`choose-${i}`).onclick = () => input.click();
  element(`first-${i}`).onclick = () => update(withValue(i, START.mu[i]));
  return ({ name: source, times, values }, scene) => {
    const words = `${source}, from time ${format(times[0])} to ${format(times.at(-1))}`;
    setText(element(`source-${i}`), words);
    showChart(canvas, [{ times, values, low: values, high: values }], scene, "", 13);
    canvas.ariaLabel = `Chart of ${name}: ${words}`;
  };
}
