// A model of loads, as in method/dynamics/: a recurrence that drives a bank of filters.

/** The monomials of a table `(degree, terms)` of variables. */
function monomials(terms, variables) {
  const count = terms.shape[1],
    m = new Float64Array(count).fill(1);
  for (let k = 0; k < terms.length; k++) m[k % count] *= variables[terms[k]];
  return m;
}

/** 1, the values, and the values within their limits `(2, n)`. */
const extended = (values, limits) => [
  1,
  ...values,
  ...values.map((x, i) => clamp(x, limits[i], limits[values.length + i])),
];

/** `times_under`: those of training, or else even steps for as long as the loads last. */
function timesUnder(loads) {
  const endOf = (each) => Math.min(...each.map((load) => load.times.at(-1))),
    { step } = content.system;
  const trained = endOf(START.mu.filter((x) => x instanceof Load)),
    end = endOf(loads);
  if (Math.abs(end - trained) <= Math.min(1e-5 * trained, 0.01 * step)) return content.times;
  const [first, last] = stepsUntil(end);
  return Float64Array.from({ length: last - first + 1 }, (_, k) => step * (first + k));
}

/** `over_steps`: the mean and the rise of the line that is nearest to a load in each step. */
function overSteps({ times, values }, step, count) {
  let next = 0;
  return Array.from({ length: count }, (_, n) => {
    const knots = [n * step],
      end = (n + 1) * step;
    for (; times[next] < end; next++) if (times[next] > knots[0]) knots.push(times[next]);
    const u = [...knots, end].map((t) => interpolate(times, values, t));
    let mean = 0,
      rise = 0;
    knots.forEach((a, k) => {
      const b = knots[k + 1] ?? end,
        width = (b - a) / step,
        area = (width * (u[k] + u[k + 1])) / 2;
      mean += area;
      rise += 12 * area * ((a + b) / 2 / step - n - 0.5) + (u[k + 1] - u[k]) * width ** 2;
    });
    return [mean, rise];
  });
}

/** The readout at each even time: the coordinates less their origin, then the leverage's probes. */
function simulate(mu, means, rises) {
  const { units, recurrence, bank, readout } = content.system,
    d = mu.length;
  const scaled = [
    1,
    ...mu.map(
      (x, i) =>
        ((units.logarithmic[i] ? Math.log(Math.max(x, units.parameter_ends[i] / 10)) : x) -
          units.parameter_scales[i]) /
        units.parameter_scales[d + i],
    ),
  ];
  const W = product(monomials(recurrence.parameter_terms, scaled), recurrence.weights);
  const C = product(monomials(readout.terms, scaled), readout.weights);
  const r = recurrence.weights.shape[2],
    { linear, radius, contraction } = recurrence;
  const part = (m, from, to) =>
    to > from ? product(m.subarray(from, to), W.subarray(from * r, to * r)) : new Float64Array(r);
  const filtered = (z, n, side) =>
    monomials(
      bank.terms,
      extended([...z, ...means[n].map((mean, j) => mean + (side * rises[n][j]) / 2)], bank.limits),
    );
  const width = bank.terms.shape[1],
    initial = filtered(new Float64Array(r), 0, -1);
  let z = new Float64Array(r);
  const x = new Float64Array(bank.initial.length * width).map(
    (_, k) => bank.initial[Math.floor(k / width)] * initial[k % width],
  );
  return [
    product(x, C),
    ...means.map((mean, n) => {
      const m = monomials(
        recurrence.terms,
        extended([...z, ...mean, ...rises[n], Number(!n)], recurrence.limits),
      );
      const free = part(m, 0, linear),
        most = Math.max(radius, contraction * Math.hypot(...z));
      const shrink = most / Math.max(most, Math.hypot(...free)),
        before = filtered(z, n, -1);
      z = part(m, linear, m.length).map((forced, i) => forced + shrink * free[i]);
      const after = filtered(z, n, 1);
      for (let k = 0; k < x.length; k++) {
        const f = 3 * Math.floor(k / width),
          { filters } = bank;
        x[k] =
          filters[f] * x[k] +
          filters[f + 1] * before[k % width] +
          filters[f + 2] * after[k % width];
      }
      return product(x, C);
    }),
  ];
}

/** A load's largest total variation within a window of this width. */
function variation({ times, values }, width, end) {
  let total = 0;
  const totals = values.map((x, k) => (total += k && Math.abs(x - values[k - 1])));
  const until = (t) => interpolate(times, totals, clamp(t, 0, end));
  return ends(
    [0, ...times.filter((t) => t > 0 && t < end), end].flatMap((t) => [
      until(t + width) - until(t),
      until(t) - until(t - width),
    ]),
  )[1];
}

/** `Coverage`: each factor on the spread for what training cannot vouch for, with its cause. */
function excesses(names, loads, means, sizes) {
  const { step, units, coverage } = content.system,
    { windows, held } = coverage,
    found = [];
  const largest = loads.map((_, j) => Math.max(1, ends(means.map((mean) => Math.abs(mean[j])))[1]));
  loads.forEach((load, j) => {
    const speed =
      Math.max(
        ...windows.map(
          (window, w) =>
            variation(load, window * step, means.length * step) /
            Math.max(
              coverage.variation[j * windows.length + w],
              held * units.load_scales[loads.length + j],
            ),
        ),
      ) / largest[j];
    if (speed > coverage.faster)
      found.push([
        Math.min(speed, 4),
        `${names[j]} changes ${format(speed, 2)} times faster than in training`,
      ]);
  });
  const growth =
    Math.max(...sizes.map((size, f) => size / (coverage.sizes[f] || Infinity))) /
    Math.max(...largest);
  if (growth > coverage.further)
    found.push([growth, `the fields change ${format(growth, 2)} times as much as in training`]);
  let start = 0,
    longest = 1;
  means.forEach((mean, n) => {
    if (mean.some((x, j) => Math.abs(x - means[start][j]) > 2 * held)) start = n;
    longest = Math.max(longest, n + 1 - start);
  });
  const share = (longest * step) / coverage.duration;
  if (share > coverage.longer && coverage.drift > coverage.settled)
    found.push([
      Math.min(share, 4) ** 0.25,
      "the loads are held for longer than a training run, in which the fields did not settle",
    ]);
  return found;
}

/** How far each load leaves its range, in widths of that range, with that in words. */
function outside(point) {
  return PARAMETERS.flatMap(({ name, low, high }, i) => {
    if (!(point[i] instanceof Load)) return [];
    const [least, most] = ends(point[i].values),
      beyond = Math.max(low - least, most - high);
    if (beyond <= 1e-9 * Math.max(Math.abs(low), Math.abs(high))) return [];
    return [
      [
        beyond / (high - low || Math.abs(high) || 1),
        `${name} leaves its trained range, ${exact(low)} to ${exact(high)}`,
      ],
    ];
  });
}

/** What `predict` needs under loads: the times, each field's steps and spreads, and the outputs. */
function driven(point, mu) {
  const { step, units, origin, order } = content.system,
    L = origin.length;
  const loads = order.map((i) => point[i]),
    times = timesUnder(loads);
  const count = Math.max(1, Math.ceil(times.at(-1) / step - 0.01));
  const lines = loads.map((load) => overSteps(load, step, count));
  const [means, rises] = [0, 1].map((k) =>
    lines[0].map((_, n) =>
      lines.map(
        (line, j) =>
          (line[n][k] - (k ? 0 : units.load_scales[j])) / units.load_scales[loads.length + j],
      ),
    ),
  );
  const rows = simulate(mu, means, rises),
    most = (f, list = rows) => ends(list.map(f))[1];
  const sizes = content.fields.map(({ columns }) =>
    most((y) => Math.hypot(...y.subarray(...columns))),
  );
  const penalties = excesses(
      order.map((i) => PARAMETERS[i].name),
      loads,
      means,
      sizes,
    ),
    beyond = outside(point);
  const saved = rows.slice(Math.max(0, Math.ceil(times[0] / step - 0.01)));
  const deviation =
    penalties.reduce((total, [factor]) => total * factor, 1) *
    Math.sqrt(most((y) => dot(y.subarray(L), y.subarray(L)), saved) + 1e-12);
  const even =
    times.length === rows.length && times.every((t, n) => Math.abs(t - n * step) <= 1e-5 * t);
  const coordinates = Array.from(times, (t, n) => {
    const k = Math.min(even ? n : Math.floor(t / step), count - 1),
      share = (even ? n : t / step) - k;
    return origin.map((x, j) => x + (1 - share) * rows[k][j] + share * rows[k + 1][j]);
  });
  const fields = content.fields.map(({ columns, stiffness }) => {
    const steps = coordinates.map((alpha) => alpha.subarray(...columns));
    const squares = [(c) => dot(c, c), (c) => dot(c, product(c, stiffness))].map((f) =>
      most(f, steps),
    );
    return {
      steps,
      spreads: squares.map((square) => deviation / (square > 0 ? Math.sqrt(square) : 1)),
    };
  });
  return {
    times,
    fields,
    outputs: fromFormulas(point, times, coordinates),
    growth: 1 + content.growth * sum(beyond.map(([excess]) => excess)),
    causes: [...beyond, ...penalties].map(([, cause]) => cause),
  };
}
