// The kinds of parameter: where each starts, which values it takes, and how it steps.

const PARAMETERS = content.parameters;

/** Linear between its times. Only a page for loads has loads.js, which reads and writes one. */
class Load {
  static count = 0;

  constructor(name, times, values) {
    Object.assign(this, { name, times, values, number: Load.count++ });
  }

  toJSON() {
    // its key in a cache
    return this.number;
  }
}

/** A point's value as a table or a caption gives it. */
const plain = (value) => (value instanceof Load ? value.name : value);

/** The value at a slider's position, with enough digits for a thousandth of the range. */
function valueAt({ low, high, log, integer }, position) {
  const x = log ? 10 ** position : position,
    span = log ? Math.min(high - low, x) : high - low;
  if (integer) return clamp(Math.round(x), low, high);
  const digits = digitsTo(x, span / 1000),
    near = (end) => Math.abs(x - end) <= 1e-6 * span;
  if (near(low) || near(high) || !span) return near(high) ? high : low;
  return clamp(digits > 0 ? rounded(x, digits) : 0, low, high);
}

const positionOf = ({ log }, value) => (log ? Math.log10(value) : value);

function startOf(parameter) {
  if (parameter.load)
    return new Load("a training load", ...parameter.load.map((x) => Array.from(x)));
  if (parameter.choices) return parameter.choices[0];
  const [a, b] = [parameter.low, parameter.high].map((x) => positionOf(parameter, x));
  return valueAt(parameter, (a + b) / 2);
}

/** `count` steps further. A step is a round number, and about a hundredth of the slider. */
function stepped({ low, high, log, integer }, value, count) {
  for (let k = 0; k < Math.abs(count) && low < high; k++) {
    const rough = (log ? value * Math.min(Math.log(high / low), 30) : high - low) / 100;
    const step = roundStep(integer ? Math.max(rough, 1) : rough),
      slack = 1e-3 * Math.sign(count);
    const x =
      step *
      (count > 0 ? Math.floor(value / step + slack) + 1 : Math.ceil(value / step + slack) - 1);
    value = clamp(rounded(x, digitsTo(x, step) + 1), low, high);
  }
  return value;
}

/** A value in the address. The load that a page starts with needs no text. */
const valueText = (value, i) =>
  value instanceof Load ? (value === START.mu[i] ? "" : loadText(value)) : exact(value);

function parseValue(parameter, text) {
  const { choices, low, high, integer, load } = parameter;
  if (load) return text ? parseLoad(text) : START.mu[PARAMETERS.indexOf(parameter)];
  if (choices) {
    const choice = choices.find((each) => exact(each) === text);
    if (choice === undefined) throw new Refusal(`"${text}" is not one of the choices.`);
    return choice;
  }
  const x = parseWithin(text, low, high);
  if (integer && !Number.isInteger(x)) throw new Refusal(`${exact(x)} is not a whole number.`);
  return x;
}

/** `ParameterSpace.encode`: the columns that the model sees. */
function encode(mu) {
  return PARAMETERS.flatMap(({ choices, load }, i) =>
    load ? [] : (choices?.map((choice) => Number(choice === mu[i])) ?? [mu[i]]),
  );
}

const describe = (mu) =>
  PARAMETERS.map(({ name }, i) => `${name} = ${exact(plain(mu[i]))}`).join(", ");
