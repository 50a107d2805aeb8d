// The model: `GaussianProcess`, `ParameterMap`, `Estimator` and `Band`, as in Python.
"use strict";

const content = JSON.parse(document.getElementById("content").textContent, (_, value) => {
  if (typeof value?.base64 !== "string") return value;
  const text = atob(value.base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const kind = { f4: Float32Array, f8: Float64Array, u4: Uint32Array }[value.dtype];
  return Object.assign(new kind(bytes.buffer), { shape: value.shape });
});

const sum = (values) => values.reduce((a, b) => a + b, 0);
const row = (matrix, i, width) => matrix.subarray(i * width, (i + 1) * width);

/** x @ matrix, where the matrix has a row for each entry of x. */
function product(x, matrix) {
  const width = matrix.length / x.length, y = new Float64Array(width);
  for (let i = 0, at = 0; i < x.length; i++) {
    const factor = x[i];
    for (let j = 0; j < width; j++) y[j] += factor * matrix[at++];
  }
  return y;
}

/** The squared distance from z to each row of `centres`. */
function distances(z, centres) {
  return Float64Array.from({ length: centres.shape[0] }, (_, k) =>
    sum(z.map((x, i) => (x - centres[k * z.length + i]) ** 2)));
}

function kernel(p, mu) {
  const z = mu.map((x, i) => {
    const scaled = Math.max((x - p.shift[i]) / p.unit[i], 1e-6);
    return p.stretch[i] * Math.expm1(p.power[i] * Math.log(scaled)) / p.power[i];
  });
  return distances(z, p.centres).map(Math.sqrt)
    .map((r) => p.matern.reduce((value, c) => value * r + c, 0) * Math.exp(-r));
}

function deviation(p, k) {
  if (!p.factor.length) return 1;
  const z = product(k.map((x, i) => x - p.prior[i]), p.factor);
  const variance = 1 - 2 * sum(k) / k.length + p.prior[k.length] - sum(z.map((x) => x * x));
  return Math.sqrt(Math.max(variance, 0) + p.prior[k.length + 1]);
}

function regress(map, k) {
  return product(product(k, map.dual).map((s, j) => s + map.offset[j]), map.core);
}

/** Shepard's weights of the runs. */
function shepardWeights(mu) {
  const { log, floor, width, positions } = content.cube;
  const z = mu.map((x, i) => (log[i] ? Math.log(Math.max(x, floor[i])) : x) / width[i]);
  const squares = distances(z, positions).map((x) => x + 1e-20), least = Math.min(...squares);
  const near = squares.map((x) => (least / x) ** (squares.length <= 64 ? 1 : mu.length + 1));
  const total = sum(near);
  return near.map((x) => x / total);
}

/** The solution at `mu`: each field's coefficients at each step, the estimates, and the shape. */
function predict(mu) {
  const near = shepardWeights(mu), { shape } = content;
  const fields = content.fields.map((field) => {
    const k = kernel(field.process, mu), core = regress(field, k), q = field.temporal.shape[1];
    const steps = Array.from(content.times, (_, n) => product(row(field.temporal, n, q), core));
    const sizes = steps.map((alpha) => Math.hypot(...alpha)), stride = 1 + (steps.length >> 4);
    const size = sizes.reduce((a, b) => Math.max(a, b));
    const sampled = sizes.filter((_, n) => (sizes.length - 1 - n) % stride === 0);
    const spread = deviation(field.process, k) / Math.max(field.least, ...sampled);
    const table = product(near, field.table);
    const errors = [0, 1].map((i) => Math.hypot(
      field.scale[i] * Math.hypot(field.gain[i] * spread * Math.exp(table[i]), Math.exp(table[2 + i])),
      field.resampling[i], field.loss[i]));
    return { ...field, steps, errors, size, shares: table.subarray(4) };
  });
  const errors = [0, 1].map((i) =>
    Math.sqrt(sum(fields.map((f) => f.shares[i] * f.errors[i] ** 2))));
  const places = shape.process ? regress(shape, kernel(shape.process, mu)) : shape.core;
  return { fields, errors, places };
}

/** One component of the vector at `start` in `values`; for −1, its length. */
function measure(values, start, count, component) {
  if (component >= 0) return values[start + component];
  let squares = 0;
  for (let c = start; c < start + count; c++) squares += values[c] ** 2;
  return Math.sqrt(squares);
}

/** A predicted field at all its sites, at one step. */
function valuesAt(field, step, component) {
  const [, sites, count] = field.modes.shape, u = product(field.steps[step], field.modes);
  if (count === 1) return u;
  return new Float64Array(sites).map((_, i) => measure(u, i * count, count, component));
}

/** A predicted field at one site over time, and the half-widths of its band. */
function historyAt(field, site, component) {
  const [n, sites, count] = field.modes.shape, stretches = field.spread.shape[0];
  const modes = new Float64Array(n * count)
    .map((_, i) => field.modes[(Math.floor(i / count) * sites + site) * count + i % count]);
  const values = field.steps.map((alpha) => measure(product(alpha, modes), 0, count, component));
  const widths = values.map((_, step) => {
    const start = (Math.floor(step * stretches / values.length) * sites + site) * count;
    const spread = measure(field.spread, start, count, component);
    return field.errors[0] * field.size * field.widths[step] * spread;
  });
  return { values, widths };
}
