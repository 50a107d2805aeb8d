// Numbers as text, and text as numbers.

/** A value that the page does not take. The message is for the reader. */
class Refusal extends Error {}

const power = (x) => Math.floor(Math.log10(Math.abs(x)));
const rounded = (x, digits) => Number(x.toPrecision(clamp(digits, 1, 17)));

/** The significant digits of x down to the first one of `step`. */
const digitsTo = (x, step) => (x && step ? power(x) - power(step) + 1 : 1);

/** 1, 2 or 5 times a power of ten, and about `rough`. */
function roundStep(rough) {
  const unit = 10 ** power(rough);
  return rounded(unit * [1, 2, 5, 10].find((factor) => 1.3 * factor * unit >= rough), 1);
}

/** With an exponent if it is small, or if it has more places before the point than digits. */
function format(x, digits = 6) {
  if (!Number.isFinite(x)) return x > 0 ? "∞" : x < 0 ? "-∞" : "undefined";
  const y = rounded(x, digits),
    size = Math.abs(y);
  return size && (size < 1e-3 || size >= 10 ** Math.max(digits, 6)) ? y.toExponential() : String(y);
}

/** The shortest text that gives x back. */
function exact(x) {
  if (typeof x !== "number") return x;
  const long = format(x, 17),
    short = x.toExponential();
  return Math.abs(x) >= 1e6 && short.length < long.length ? short : long;
}

/** The digits of a value whose band has this half-width: down to the second one of the width. */
const digitsWithin = (value, width, most) =>
  Number.isFinite(width) && width ? clamp(digitsTo(value, width) + 1, 6, most) : 6;

/** The digits that give each of these increasing numbers to a hundredth of the least gap. */
function digitsApart(values) {
  const [gap] = ends(values.slice(1).map((x, n) => x - values[n]));
  return clamp(digitsTo(Math.max(-values[0], values.at(-1)), gap / 100), 6, 17);
}

/** Unlike `Number`, this takes no empty text, hexadecimal or infinity. */
function parseNumber(text) {
  const plain = text.trim().replaceAll("−", "-");
  if (/^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(plain) && Number.isFinite(Number(plain)))
    return Number(plain);
  throw new Refusal(`"${text.slice(0, 40)}" is not a number such as 2.5 or 3e-4.`);
}

function parseWithin(text, low, high) {
  const x = parseNumber(text);
  if (x >= low && x <= high) return x;
  throw new Refusal(`${exact(x)} is outside the range from ${exact(low)} to ${exact(high)}.`);
}

/** `count` numbers, with commas or spaces between them. */
function parseNumbers(text, count) {
  const parts = text
    .replace(/^\s*\(|\)\s*$/g, "")
    .trim()
    .split(/\s*[,;]\s*|\s+/);
  if (parts.length === count) return parts.map(parseNumber);
  throw new Refusal(
    `Give ${count === 1 ? "one number" : `${count} numbers`}, not ${parts.length}.`,
  );
}
