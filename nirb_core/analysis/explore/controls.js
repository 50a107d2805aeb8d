// The controls. Each one only asks `update` for a change; `showControls` writes the state into it.

function setText(node, text) {
  // a screen reader speaks at each change, even to the same words
  if (node.textContent !== text) node.textContent = text;
}

/** Write into a box of text, unless the reader is typing in it. It grows to hold the text. */
function setBox(box, text) {
  if (!box.dataset.typing) box.value = text;
  box.style.minWidth = `min(18rem, ${text.length + 3}ch)`;
}

/** Tell the reader, under a control, why what they gave was not taken as it is. */
function tell(control, text) {
  control.closest(".control").querySelector(".message").textContent = text;
}

/** `changesOf` the typed text are made, or else the box says why not and shows the state again. */
function onTyped(box, changesOf, kept) {
  box.oninput = () => {
    box.dataset.typing = "yes";
  };
  box.onblur = () => {
    delete box.dataset.typing;
  };
  box.onchange = () => {
    delete box.dataset.typing;
    try {
      const { remark = "", ...changes } = changesOf(box.value);
      update(changes);
      tell(box, remark);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      update({});
      tell(box, `${error.message} ${kept()}`);
    }
  };
}

const STEPS = { ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10 };

/** A browser steps by 1, or by an amount that is lost in the rounding, so the page steps itself. */
function onStepped(control, changesOf) {
  const steps = control.type === "range" ? { ...STEPS, ArrowRight: 1, ArrowLeft: -1 } : STEPS;
  control.onkeydown = (event) => {
    if (!steps[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    delete control.dataset.typing;
    update(changesOf(steps[event.key]), event.repeat);
  };
}

function onSlid(slider, changesOf) {
  slider.oninput = () => update(changesOf(slider.valueAsNumber), true);
  slider.onchange = () => update({});
}

function showPair(slider, box, position, text) {
  slider.value = position;
  setBox(box, text);
  box.ariaValueNow = text;
  slider.ariaValueText = box.ariaValueText = text;
}

const withValue = (i, value) => ({ mu: state.mu.map((x, k) => (k === i ? value : x)) });

/** Each of these makes a parameter's control work, and returns what shows a value in it. */
function choiceControl({ choices }, i) {
  const menu = element(`choice-${i}`);
  menu.onchange = () => update(withValue(i, choices[menu.selectedIndex]));
  return (value) => {
    menu.selectedIndex = choices.indexOf(value);
  };
}

function numberControl(parameter, i) {
  const slider = element(`slider-${i}`),
    box = element(`number-${i}`),
    { name, low, high } = parameter;
  const [first, , last] = slider.parentElement.querySelectorAll("small");
  [first.textContent, last.textContent] = [low, high].map((x) =>
    format(x, digitsApart([low, high])),
  );
  onSlid(slider, (position) => withValue(i, valueAt(parameter, position)));
  onTyped(
    box,
    (text) => withValue(i, parseValue(parameter, text)),
    () => `${name} stays ${exact(state.mu[i])}.`,
  );
  for (const control of [slider, box])
    onStepped(control, (count) => withValue(i, stepped(parameter, state.mu[i], count)));
  return (value) => showPair(slider, box, positionOf(parameter, value), exact(value));
}

const showParameters = PARAMETERS.map((p, i) =>
  (p.load ? loadControl : p.choices ? choiceControl : numberControl)(p, i),
);

function atStep(step) {
  const { times } = solved(state.mu);
  return { time: times[clamp(step, 0, times.length - 1)] };
}

onSlid(element("time"), atStep);
onStepped(element("now"), (count) => atStep(shown().scene.step + count));
onTyped(
  element("now"),
  (text) => {
    const { times } = solved(state.mu),
      time = parseTime(times, text),
      taken = format(time, digitsApart(times));
    const same = [time, Number(taken)].includes(parseNumber(text));
    return { time, remark: same ? "" : `The saved time nearest to ${text} is ${taken}.` };
  },
  () => "The time stays.",
);

let playing = null;
element("play").onclick = () => {
  const first = shown().scene.step,
    start = Date.now();
  const advance = () => {
    // once through in six seconds, however quick the machine
    const count = solved(state.mu).times.length;
    const changes = atStep((first + Math.floor(((Date.now() - start) / 6000) * count)) % count);
    if (changes.time !== state.time) update(changes, true);
  };
  playing = playing ? clearInterval(playing) : setInterval(advance, 40);
  update({});
};

const NEAR = 1e-3; // of the domain's size: a typed point may lie so far off a curved outline

/** The probe at a point, in this view or else in another, with the picture turned to show it. */
function probeAtPoint(x) {
  const {
      quantity: { onCells },
      places,
      box,
    } = shown().scene,
    size = diagonal(box);
  const found = VIEWS.map((view) => locate(view, places, x, onCells));
  const view = argmin(found.map(({ distance }, k) => distance - 1e-6 * size * (k === state.view)));
  const { probe, distance } = found[view],
    place = placeOf(places, stencilOf(VIEWS[view], probe, onCells));
  if (distance > NEAR * size) {
    const where = VIEWS.length > 1 ? "on the surface or on a slice" : "in the domain";
    throw new Refusal(`That point is not ${where}. The nearest is (${formatPlace(place, size)}).`);
  }
  const site = onCells
    ? "the centre of its cell"
    : `the nearest ${VIEWS[view].linear ? "point" : "node"}`;
  const remark = Math.hypot(...minus(place, x)) > 1e-5 * size ? `The probe is at ${site}.` : "";
  return { ...inSight({ view, probe }), remark };
}

/** These changes, with the least turn of the picture that shows their probe, if any does. */
function inSight(changes) {
  const [azimuth, elevation] = state.turn,
    tries = [{}, { zoom: 1, pan: START.pan }];
  for (const e of VIEWS[changes.view].axes.length ? [] : [elevation, 1.1, -1.1])
    for (const a of [0, 1.57, -1.57, 3.14])
      tries.push({ ...UNMOVED, turn: [rounded(azimuth + a, 4), e] });
  const shows = (camera) => drawPicture(picture, sceneOf({ ...state, ...changes, ...camera })).spot;
  return { ...changes, ...tries.find(shows) };
}

onTyped(
  element("point"),
  (text) => (text.trim() ? probeAtPoint(parseNumbers(text, DIM)) : { probe: null }),
  () => (state.probe ? "The probe stays." : ""),
);

element("view").onchange = () => {
  // the probe stays only if the new view has its point
  const view = element("view").selectedIndex,
    { places, stencil, box } = shown().scene;
  const found = stencil && locate(VIEWS[view], places, placeOf(places, stencil), stencil.onCells);
  update({
    ...UNMOVED,
    turn: state.turn,
    view,
    probe: found && found.distance < 1e-6 * diagonal(box) ? found.probe : null,
  });
};
element("field").onchange = () => update({ field: element("field").selectedIndex, scale: null });
element("show").onchange = () => {
  const show = element("show").value;
  update({ show, scale: [show, state.show].includes("difference") ? null : state.scale });
};
element("output").onchange = () => update({ output: Number(element("output").value) });
element("hold").onchange = () =>
  update({ scale: element("hold").checked ? shown().frame.range : null });

const BUTTONS = {
  "zoom-in": () => update(zoomed(1.5)),
  "zoom-out": () => update(zoomed(1 / 1.5)),
  reset: () => update(UNMOVED),
  remove: () => {
    update({ probe: null });
    element("point").focus(); // the button is disabled now
  },
  keep: () => update({ reference: state.mu }),
  swap: () => update({ mu: state.reference, reference: state.mu }),
  forget: () => {
    update({
      reference: null,
      show: START.show,
      scale: state.show === "difference" ? null : state.scale,
    });
    element("keep").focus();
  },
  "save-picture": () => savePicture(shown().scene),
  "save-probe": () => saveProbe(shown().scene),
  "save-outputs": () => saveOutputs(shown().scene),
};
for (const [id, act] of Object.entries(BUTTONS)) element(id).onclick = act;

QUANTITIES.forEach(({ name }) => element("field").add(new Option(name)));
VIEWS.forEach(({ name }) => element("view").add(new Option(name)));
content.outputs.forEach(
  ({ name, series }, k) => series && element("output").add(new Option(name, k)),
);
element("view").parentElement.hidden = VIEWS.length === 1;
element("point").placeholder = [..."xyz".slice(0, DIM)].join(", ");

function showControls(scene) {
  const {
    current: { times },
    reference,
    step,
  } = scene;
  const ended = reference?.times.at(-1) < times[step] * (1 - 1e-9) && content.system;
  showParameters.forEach((show, i) => show(state.mu[i], scene));
  element("time").max = times.length - 1;
  element("time").parentElement.hidden = times.length === 1;
  showPair(element("time"), element("now"), step, timeText(times, step));
  setText(element("play"), playing ? "Pause" : "Play");
  element("probe").ariaLive = playing ? "off" : "polite";
  element("field").selectedIndex = state.field;
  element("view").selectedIndex = state.view;
  element("show").value = state.show;
  element("hold").checked = Boolean(state.scale);
  setText(
    element("reference"),
    reference
      ? `Reference: ${describe(state.reference)}` +
          (ended
            ? `. It ends at ${format(reference.times.at(-1))}, and is shown at that time.`
            : "")
      : "",
  );
  for (const node of document.querySelectorAll(".compared")) node.hidden = !state.reference;
  for (const node of document.querySelectorAll(".turning")) node.hidden = !turns();
  picture.classList.toggle("movable", turns() || state.zoom > 1);
}
