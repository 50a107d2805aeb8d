// The model: `GaussianProcess`, `ParameterMap`, `Estimator` and `Band`, as in Python.

/** The squared distance from z to each row of `centres`. */
function distances(z, centres) {
  return Float64Array.from({ length: centres.shape[0] }, (_, k) =>
    sum(z.map((x, i) => (x - centres[k * z.length + i]) ** 2)),
  );
}

function kernel(p, mu) {
  const z = mu.map((x, i) => {
    const scaled = Math.max((x - p.shift[i]) / p.unit[i], 1e-6);
    return (p.stretch[i] * Math.expm1(p.power[i] * Math.log(scaled))) / p.power[i];
  });
  return distances(z, p.centres)
    .map(Math.sqrt)
    .map((r) => p.matern.reduce((value, c) => value * r + c, 0) * Math.exp(-r));
}

function deviation(p, k) {
  if (!p.factor.length) return 1;
  const z = product(
    k.map((x, i) => x - p.prior[i]),
    p.factor,
  );
  const variance = 1 - (2 * sum(k)) / k.length + p.prior[k.length] - sum(z.map((x) => x * x));
  return Math.sqrt(Math.max(variance, 0) + p.prior[k.length + 1]);
}

function regress(map, k) {
  return product(
    product(k, map.dual).map((s, j) => s + map.offset[j]),
    map.core,
  );
}

/** Shepard's weights of the runs. */
function shepardWeights({ log, floor, width, positions }, mu) {
  const z = mu.map((x, i) => (log[i] ? Math.log(Math.max(x, floor[i])) : x) / width[i]);
  const squares = distances(z, positions).map((x) => x + 1e-20),
    least = Math.min(...squares);
  const near = squares.map((x) => (least / x) ** (squares.length <= 64 ? 1 : mu.length + 1));
  const total = sum(near);
  return near.map((x) => x / total);
}

/** What `predict` needs for constant parameters. See `driven` for loads. */
function regressed(point, mu) {
  const { times } = content;
  const fields = content.fields.map((field) => {
    const k = kernel(field.process, mu),
      core = regress(field, k),
      q = field.temporal.shape[1];
    const steps = Array.from(times, (_, n) => product(row(field.temporal, n, q), core));
    const stride = 1 + (steps.length >> 4);
    const sampled = steps.filter((_, n) => (steps.length - 1 - n) % stride === 0);
    const spread =
      deviation(field.process, k) / Math.max(field.least, ...sampled.map((a) => Math.hypot(...a)));
    return { steps, spreads: [spread, spread] };
  });
  const outputs = content.outputs.map((output) => interpolated(output, mu));
  return { times, fields, outputs, growth: 1, causes: [] };
}

/** The solution at a point: each field's coefficients at each step, the estimates, and the shape. */
function predict(point) {
  const mu = encode(point),
    { shape, cube, local } = content;
  const near = shepardWeights(cube, mu).map((weight, _, all) => (local ? weight : 1 / all.length));
  const found = (content.system ? driven : regressed)(point, mu);
  const fields = content.fields.map((field, f) => {
    const { steps, spreads } = found.fields[f],
      table = product(near, field.table);
    const excess = (spread, i) => {
      const squares = [field.gain[i] * spread, Math.exp(table[6 + i])].map((x) => x ** 2);
      return Math.sqrt(Math.max(squares[0] - squares[1], content.leastExcess ** 2 * squares[0]));
    };
    const errors = spreads.map(
      (spread, i) =>
        found.growth *
        Math.hypot(
          field.scale[i] *
            Math.hypot(excess(spread, i) * Math.exp(table[i]), Math.exp(table[2 + i])),
          field.resampling[i],
          field.loss[i],
        ),
    );
    const [, size] = ends(steps.map((alpha) => Math.hypot(...alpha)));
    return { ...field, steps, errors, size, shares: table.subarray(4, 6) };
  });
  const errors = [0, 1].map((i) =>
    Math.sqrt(sum(fields.map((f) => f.shares[i] * f.errors[i] ** 2))),
  );
  const places = shape.process ? regress(shape, kernel(shape.process, mu)) : shape.core;
  const outputs = content.system ? widened(found.outputs, fields) : found.outputs;
  return { ...found, point, fields, errors, places, outputs };
}

/** Under loads, the intervals grow by what an estimate exceeds the errors of training. */
function widened(outputs, fields) {
  const beyond = fields.map(({ errors: [l2, h1], tried }) => Math.sqrt(l2 * h1) - tried);
  return outputs.map((output, k) => {
    const [, size] = ends([0, ...output.values.filter(Number.isFinite).map(Math.abs)]),
      more = 2 * Math.max(0, ...beyond) * Math.max(size, content.outputs[k].size);
    const [low, high] = [output.low.map((x) => x - more), output.high.map((x) => x + more)];
    return { ...output, low, high };
  });
}

const solved = cached(predict, (point) => point);
