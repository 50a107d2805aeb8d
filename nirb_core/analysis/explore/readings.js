// The numbers beside the picture: the probe, the named outputs and the estimate.

const timeText = (times, step) => format(times[step], digitsApart(times));

function fillTable(body, rows) {
  body.replaceChildren();
  for (const [name, ...cells] of rows) {
    const line = body.insertRow();
    Object.assign(line.appendChild(document.createElement("th")), {
      scope: "row",
      textContent: name,
    });
    for (const text of cells) line.insertCell().textContent = text;
  }
}

/** Draw a chart, in which a click chooses the time. */
function showChart(canvas, series, { current: { times }, step }, label, digits) {
  canvas.hidden = !series || series[0].times.length === 1;
  if (canvas.hidden) return;
  const timeAt = chart(canvas, series, times[step], label, digits);
  canvas.ariaLabel = `Chart of ${label} over time. The CSV file has its numbers.`;
  canvas.onclick = ({ offsetX }) => update({ time: times[nearest(times, timeAt(offsetX))] });
}

const solutionsOf = ({ current, reference }) => (reference ? [current, reference] : [current]);

/** A difference has no more decimals than the values that it is taken from. */
function differenceText(a, b, digits) {
  if (!Number.isFinite(a - b)) return "undefined";
  const kept = digitsTo(a - b, Math.max(Math.abs(a), Math.abs(b))) + digits - 1;
  return kept > 0 ? format(a - b, Math.min(kept, 6)) : "0";
}

/** A solution's reading of the probe. */
function readingOf({ quantity, stencil, stepOf, box }, solution) {
  const series = historyAt(solution, quantity, stencil),
    step = stepOf(solution);
  const value = series.values[step],
    width = series.widths[step];
  const place = formatPlace(placeAtStep(solution, stencil, step), diagonal(box));
  const digits = digitsWithin(value, width, quantity.digits);
  const [low, high] = [series.low[step], series.high[step]];
  const cut = low > value - width || high < value + width;
  const band = cut ? `, cut to ${format(low, digits)} to ${format(high, digits)}` : "";
  const text =
    `${quantity.name} at (${place}) = ${format(value, digits)} ± ${format(width, 2)}` +
    ` (95% band${band})`;
  return { series, value, place, digits, text };
}

function showProbe(scene, frame) {
  const { quantity, stencil } = scene;
  const readings = stencil ? solutionsOf(scene).map((solution) => readingOf(scene, solution)) : [];
  const [own, other] = readings,
    series = own && readings.map((reading) => reading.series);
  setText(element("probe"), own?.text ?? "Click the picture, press Enter on it, or type a point.");
  setText(
    element("probe-reference"),
    other
      ? `Reference: ${other.text}. Difference: ${differenceText(own.value, other.value, own.digits)}.`
      : "",
  );
  element("probe-hidden").hidden = !stencil || Boolean(frame.spot);
  element("probe-moves").hidden = !stencil || !MOTION;
  element("remove").disabled = element("save-probe").disabled = !stencil;
  setBox(element("point"), own?.place ?? "");
  showChart(element("history"), series, scene, quantity.name, quantity.digits);
}

/** An output's value and interval at a time, with the digits that they need. */
function outputAt({ times, values, low, high }, time) {
  const n = times ? nearest(times, time) : 0,
    value = values[n];
  const digits = digitsWithin(value, Math.min(value - low[n], high[n] - value), 15);
  const interval = `${format(low[n], digits)} to ${format(high[n], digits)}`;
  return { value, digits, text: format(value, digits), interval, time: times?.[n] ?? time };
}

function showOutputs(scene) {
  if ((element("outputs-section").hidden = !content.outputs.length)) return;
  const time = scene.current.times[scene.step],
    solutions = solutionsOf(scene);
  fillTable(
    element("outputs"),
    content.outputs.map(({ name }, k) => {
      const [own, other] = solutions.map(({ outputs }) => outputAt(outputs[k], time));
      const { times } = scene.current.outputs[k];
      return [
        times ? `${name} at ${format(own.time, digitsApart(times))}` : name,
        own.text,
        own.interval,
        ...(other ? [other.text, differenceText(own.value, other.value, own.digits)] : []),
      ];
    }),
  );
  const plotted = scene.current.outputs[scene.output].times
    ? scene.output
    : scene.current.outputs.findIndex(({ times }) => times);
  element("output").value = plotted;
  element("output").parentElement.hidden = element("output").length < 2;
  const series = plotted < 0 ? null : solutions.map(({ outputs }) => outputs[plotted]);
  showChart(element("series"), series, scene, content.outputs[plotted]?.name, 13);
}

function showEstimates({ current: { fields, errors, causes } }) {
  setText(
    element("causes"),
    causes.length ? `Take care: ${causes.join("; ")}. The estimate is raised for that.` : "",
  );
  const rows = fields.length > 1 ? [...fields, { name: "all", errors }] : fields;
  // A zero field's error is the tiny term that keeps a logarithm finite.
  fillTable(
    element("estimates"),
    rows.map(({ name, errors }) => [
      name,
      ...errors.map((error) => (error < 1e-100 ? "0" : error.toExponential(1))),
    ]),
  );
}
