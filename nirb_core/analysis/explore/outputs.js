// The named outputs of a model with constant parameters.

/** See outputs.py. Beside a point at which the output is not finite, its interval has no top. */
function interpolated(output, mu) {
  const {
    name,
    times,
    unit,
    gaps,
    floors,
    end: [end],
  } = output;
  const z = regress(output, kernel(output.process, mu)),
    near = shepardWeights(output.cube, mu);
  const order = Array.from(near.keys()).sort((a, b) => near[b] - near[a]);
  const neighbours = order.slice(0, near[order[0]] > 1 - 1e-9 ? 1 : mu.length + 2);
  const beside = neighbours.filter((k) => gaps[k] !== 0),
    inGap = gaps[order[0]] !== 0;
  const weights = near.map((w, k) => w * (gaps[k] === 0)),
    total = sum(weights) || 1;
  const squares = product(
    weights,
    output.widths.map((x) => x * x),
  );
  const half = (n) => Math.sqrt(squares[Math.floor((n * squares.length) / z.length)] / total);
  const [values, low, high] = [0, -1, 1].map((sign) =>
    bounded(
      output,
      z.map((x, n) => unit[n] * Math.sinh(x + sign * half(n))),
    ),
  );
  const floor = Math.min(end, ...beside.map((k) => floors[k]));
  return {
    name,
    times,
    values: values.map((x) => (inGap ? gaps[order[0]] : x > end ? Infinity : x)),
    low: low.map((x) => (beside.length === neighbours.length ? floor : Math.min(x, floor))),
    high: high.map((x) => (x > end || beside.length ? Infinity : x)),
  };
}
