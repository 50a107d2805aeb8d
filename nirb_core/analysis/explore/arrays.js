// What Python has put into the page, and the little linear algebra that the scripts share.
"use strict";

const element = (id) => document.getElementById(id);

const content = JSON.parse(element("content").textContent, (_, value) => {
  if (typeof value?.base64 !== "string") return value;
  const text = atob(value.base64),
    bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const kind = { f4: Float32Array, f8: Float64Array, u4: Uint32Array }[value.dtype];
  return Object.assign(new kind(bytes.buffer), { shape: value.shape });
});

const sum = (values) => values.reduce((a, b) => a + b, 0);
const dot = (a, b) => a.reduce((total, x, i) => total + x * b[i], 0);
const minus = (a, b) => a.map((x, i) => x - b[i]);
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);
const row = (matrix, i, width) => matrix.subarray(i * width, (i + 1) * width);
const argmin = (values) => values.reduce((best, x, i) => (x < values[best] ? i : best), 0);
const nearest = (values, x) => argmin(values.map((y) => Math.abs(y - x)));

/** The sum of the `vectors`, each times its weight. */
const mix = (weights, vectors) =>
  vectors[0].map((_, i) =>
    dot(
      weights,
      vectors.map((vector) => vector[i]),
    ),
  );

/** Linear between increasing `times`, and constant beyond them. */
function interpolate(times, values, t) {
  let [a, b] = [0, times.length - 1];
  while (b - a > 1)
    if (times[(a + b) >> 1] > t) b = (a + b) >> 1;
    else a = (a + b) >> 1;
  return values[a] + (values[b] - values[a]) * clamp((t - times[a]) / (times[b] - times[a]), 0, 1);
}

/** x @ matrix, where the matrix has a row for each entry of x. */
function product(x, matrix) {
  const width = matrix.length / (x.length || 1),
    y = new Float64Array(width);
  for (let i = 0, at = 0; i < x.length; i++) {
    const factor = x[i];
    for (let j = 0; j < width; j++) y[j] += factor * matrix[at++];
  }
  return y;
}

/** The least and the largest of the finite values. */
function ends(values) {
  let low = Infinity,
    high = -Infinity;
  for (const x of values) {
    if (x < low && x > -Infinity) low = x;
    if (x > high && x < Infinity) high = x;
  }
  return low > high ? [0, 0] : [low, high];
}

/** A function that keeps its results for the last few keys. */
function cached(compute, keyOf, size = 4) {
  const known = new Map();
  return (...inputs) => {
    const key = JSON.stringify(keyOf(...inputs));
    const result = known.has(key) ? known.get(key) : compute(...inputs);
    known.delete(key);
    known.set(key, result);
    if (known.size > size) known.delete(known.keys().next().value);
    return result;
  };
}
