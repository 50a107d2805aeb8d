// The named outputs of a model with loads, from formulas on its coordinates.

/** xx, yy, zz, xy, yz and xz of the symmetric part of a tensor of 4, 6 or 9 components. */
function symmetric(u) {
  if (u.length === 4) return [u[0], u[3], 0, (u[1] + u[2]) / 2, 0, 0];
  return u.length === 6
    ? u
    : [u[0], u[4], u[8], (u[1] + u[3]) / 2, (u[5] + u[7]) / 2, (u[2] + u[6]) / 2];
}

const each =
  (f) =>
  (a, b = a) =>
    Array.from({ length: Math.max(a.length, b.length) }, (_, c) =>
      f(a[c % a.length], b[c % b.length]),
    );

/** From the components of the arguments at one site to those of the result. */
const POINTWISE = {
  "+": each((a, b) => a + b),
  "-": each((a, b) => a - b),
  "*": each((a, b) => a * b),
  "/": each((a, b) => a / b),
  "**": each((a, b) => a ** b),
  negative: each((a) => -a),
  abs: each(Math.abs),
  norm: (u) => [Math.hypot(...u, ...(u.length === 6 ? u.slice(3) : []))],
  mises(u) {
    const [a, b, c, ...shear] = symmetric(u);
    return [Math.sqrt(((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 2 + 3 * dot(shear, shear))];
  },
};

/** From one component's series `u` at the times `t`, and any number x, to a number. */
const OVER_TIME = {
  peak: (t, u) => u.reduce((a, b) => Math.max(a, b)),
  trough: (t, u) => u.reduce((a, b) => Math.min(a, b)),
  last: (t, u) => u.at(-1),
  average: (t, u) =>
    sum(u.slice(1).map((x, n) => ((x + u[n]) / 2) * (t[n + 1] - t[n]))) / (t.at(-1) - t[0]),
  when: (t, u, x) => (x >= t[0] && x <= t.at(-1) ? interpolate(t, u, x) : NaN),
  crossing(t, u, x) {
    const n = u.findIndex((y) => Math.sign(y - x) * Math.sign(u[0] - x) <= 0);
    if (!Number.isFinite(sum(u) + x)) return NaN;
    return n < 0
      ? Infinity
      : n
        ? t[n] - ((t[n] - t[n - 1]) * (u[n] - x)) / (u[n] - u[n - 1])
        : t[0];
  },
};

/** See dynamics.py. `coordinates` are those of all fields, at each of the `times`. */
function fromFormulas(point, times, coordinates) {
  const numbers = new Map(),
    overTime = (node) => Array.from(times, (_, n) => at(node, n)[0]);

  /** A node's components at each of its sites, at step n. */
  function at(node, n) {
    const { op, value, parts } = node;
    if (op === "output") return at(content.outputs[value].formula, n);
    if (op === "number") return [[value]];
    if (op === "parameter") {
      const x = point[PARAMETERS.findIndex(({ name }) => name === value)];
      return [[x instanceof Load ? interpolate(x.times, x.values, times[n]) : x]];
    }
    if (op === "linear") {
      const [sites, count, size] = value.shape,
        alpha = coordinates[n],
        result = [];
      for (let site = 0, k = 0; site < sites; site++) {
        const u = (result[site] = Array(count).fill(0));
        for (let c = 0; c < count; c++)
          for (let j = 0; j < size; j++) u[c] += value[k++] * alpha[j];
      }
      return result;
    }
    if (op in OVER_TIME) {
      if (!numbers.has(node)) {
        const rows = overTime(parts[0]),
          x = parts[1] && at(parts[1], 0)[0][0];
        numbers.set(node, [
          rows[0].map((_, c) =>
            OVER_TIME[op](
              times,
              rows.map((u) => u[c]),
              x,
            ),
          ),
        ]);
      }
      return numbers.get(node);
    }
    const [a, b] = parts.map((part) => at(part, n));
    if (op === "sum") return [mix(value, a)];
    if (op === "max" || op === "min")
      return [a.reduce((u, v) => u.map((x, c) => Math[op](x, v[c])))];
    if (op === "index") return a.map((u) => [u[value]]);
    return (b?.length > a.length ? b : a).map((_, k) =>
      POINTWISE[op](a[k % a.length], b?.[k % b.length]),
    );
  }

  return content.outputs.map(({ name, series, formula, width }) => {
    const values = (series ? overTime(formula) : at(formula, 0)).map(([x]) => x);
    const [low, high] = [-1, 1].map((sign) =>
      values.map((x) => (Number.isFinite(x) ? x + sign * width : sign * Infinity)),
    );
    return { name, times: series ? times : undefined, values, low, high };
  });
}
