// Files made in the page: the probe's history and the outputs as CSV, and the picture as PNG.

function download(blob, ending) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), {
    href,
    download: `${document.title}-${ending}`,
  }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** A spreadsheet would run a text that starts like a formula, so that gets an apostrophe. */
function cell(value) {
  if (typeof value === "number")
    return String(value).replace("Infinity", "inf").replace("NaN", "nan");
  const text = value.replace(/^[=+\-@\t\r]/, "'$&");
  return /[",\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Each row starts with its parameters, so that a file says what it holds. */
function saveTable(scene, ending, header, rowsOf) {
  const states = scene.reference ? ["current", "reference"] : [];
  const rows = solutionsOf(scene).flatMap((solution, k) =>
    rowsOf(solution).map((cells) => [
      ...states.slice(k, k + 1),
      ...solution.point.map(plain),
      ...cells,
    ]),
  );
  const names = [
    ...(states.length ? ["state"] : []),
    ...PARAMETERS.map(({ name }) => name),
    ...header,
  ];
  const lines = [names, ...rows].map((cells) => `${cells.map(cell).join(",")}\r\n`);
  download(new Blob(lines, { type: "text/csv" }), ending);
}

function saveProbe(scene) {
  const { quantity, stencil } = scene,
    { name, digits } = quantity;
  const header = ["time", ..."xyz".slice(0, DIM), name, `${name}_low`, `${name}_high`];
  saveTable(scene, "probe.csv", header, (solution) => {
    const { times, values, low, high } = historyAt(solution, quantity, stencil);
    return values.map((value, n) => [
      times[n],
      ...parseNumbers(formatPlace(placeAtStep(solution, stencil, n), diagonal(scene.box)), DIM),
      ...[value, low[n], high[n]].map((x) => rounded(x, digits)),
    ]);
  });
}

function saveOutputs(scene) {
  saveTable(scene, "outputs.csv", ["output", "time", "value", "low", "high"], ({ outputs }) =>
    outputs.flatMap(({ name, times, values, low, high }) =>
      Array.from(values, (value, n) => [name, times?.[n] ?? "", value, low[n], high[n]]),
    ),
  );
}

/** The picture on its background, with the state that it shows written below. */
function savePicture(scene) {
  const picture = element("picture"),
    ratio = picture.width / picture.clientWidth;
  const { current, reference, step, view } = scene,
    canvas = document.createElement("canvas");
  const pen = canvas.getContext("2d"),
    font = `${12 * ratio}px system-ui, sans-serif`,
    lines = [];
  const when = current.times.length > 1 ? `, time = ${timeText(current.times, step)}` : "";
  const captions = [
    `${document.title}${VIEWS.length > 1 ? `, ${view.name}` : ""}: ${describe(current.point)}${when}`,
    ...(scene.show === "current" ? [] : [`Reference: ${describe(reference.point)}`]),
  ];
  pen.font = font;
  for (const caption of captions) {
    caption.split(/(?<=, )/).forEach((part, k) => {
      if (k && pen.measureText(lines.at(-1) + part).width < picture.width)
        lines.push(lines.pop() + part);
      else lines.push(part);
    });
  }
  const pad = Math.round(12 * ratio),
    leading = 18 * ratio;
  canvas.width = picture.width + 2 * pad;
  canvas.height = picture.height + 2 * pad + leading * lines.length;
  pen.fillStyle = colour("card");
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.drawImage(picture, pad, pad);
  Object.assign(pen, { font, fillStyle: colour("ink") });
  lines.forEach((line, k) =>
    pen.fillText(line, pad, pad + picture.height + leading * (k + 1), picture.width),
  );
  canvas.toBlob((blob) => download(blob, "picture.png"));
}
