
// @ts-check
// Only what is in view is drawn, so the number of slices does not matter. All text from the schedule
// goes through textContent or fillText.
"use strict";

/** @typedef {{place: string, line: number, source: [number, string][]}} Site */
/** @typedef {{thread: number, text: string, site: Site, stack?: string[], slice?: ?number}} Witness */
/** @typedef {{kind: string, text: string, site: ?Site}} Ending */

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @type {{title: string, counts: string, outcome: ?string, failed: boolean, threads: string[], endings: Ending[],
 *   rows: string, failure: {pair: Witness[], diagnosis: string[], waits: Witness[], cycle?: boolean}, output: ?string}}
 */
const data = JSON.parse(byId("data").textContent ?? "");
const FIELDS = 5;
const numbers = Int32Array.from(data.rows ? data.rows.split(",") : [], Number);
const total = numbers.length / FIELDS;

/** @param {number} index */
function slice(index) {
  const [thread, ending, waker, timedOut, signal] = numbers.subarray(index * FIELDS, (index + 1) * FIELDS);
  return { thread, ending: data.endings[ending], waker, timedOut, signal };
}

const lanes = /** @type {HTMLCanvasElement} */ (byId("lanes"));
const overview = /** @type {HTMLCanvasElement} */ (byId("overview"));
const numberBox = /** @type {HTMLInputElement} */ (byId("number"));
const GUTTER = 190, AXIS = 22;
/** The labels of the deciding operations, in their order. */
const MARKS = "ABCDEFGH";
const LANE = data.threads.length > 16 ? 16 : 30;
const shownLanes = Math.min(data.threads.length, 26);
const view = { selected: 0, first: 0, firstLane: 0, width: 0 };

/** @param {number} value @param {number} least @param {number} most */
const clamp = (value, least, most) => Math.max(least, Math.min(value, most));
const shownSlices = () => Math.max(1, Math.floor((lanes.clientWidth - GUTTER) / view.width));

/**
 * The nearest slice after or before `from` that passes a test, or -1.
 * @param {number} from @param {number} direction @param {(index: number) => boolean} test @param {number} [reach]
 */
function seek(from, direction, test, reach = total) {
  for (let index = from + direction; index >= 0 && index < total && reach-- > 0; index += direction) {
    if (test(index)) return index;
  }
  return -1;
}

/** @param {number} index @param {number} [reach] */
const wakerOf = (index, reach) => {
  const { waker } = slice(index);
  return waker ? seek(index, -1, (earlier) => numbers[earlier * FIELDS] === waker, reach) : -1;
};

/** @param {HTMLCanvasElement} canvas */
function painter(canvas) {
  const scale = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [canvas.clientWidth * scale, canvas.clientHeight * scale];
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(scale, scale);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

/** @returns {Record<string, string>} */
function palette() {
  const style = getComputedStyle(document.documentElement);
  const names = ["panel", "text", "quiet", "preempted", "blocked", "exited", "woke", "failed", "mark"];
  const colours = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  return { ...colours, spinning: colours.blocked, written: colours.exited, finished: data.failed ? colours.failed : colours.exited };
}

/**
 * The end of a slice has a shape as well as a colour: a point if preempted, round if it exits.
 * @param {CanvasRenderingContext2D} pen @param {string} kind @param {number} x @param {number} y
 */
function drawSlice(pen, kind, x, y) {
  const width = Math.max(1, view.width - (view.width > 5 ? 2 : 0)), half = LANE * 0.3, tip = Math.min(half, width / 2);
  pen.beginPath();
  if (kind === "preempted") {
    for (const [dx, dy] of [[0, -half], [width - tip, -half], [width, 0], [width - tip, half], [0, half]]) pen.lineTo(x + dx, y + dy);
  } else {
    const round = kind === "exited" || kind === "finished" ? tip : 0;
    pen.roundRect(x, y - half, width, 2 * half, [0, round, round, 0]);
  }
  pen.fill();
}

function drawLanes() {
  const pen = painter(lanes), colours = palette(), last = Math.min(total, view.first + shownSlices() + 1);
  const x = (/** @type {number} */ index) => GUTTER + (index - view.first) * view.width;
  const y = (/** @type {number} */ thread) => AXIS + (thread - 1 - view.firstLane + 0.5) * LANE;
  for (let thread = view.firstLane + 1; thread <= view.firstLane + shownLanes; thread++) {
    pen.fillStyle = colours.panel;
    if (thread % 2) pen.fillRect(0, y(thread) - LANE / 2, lanes.clientWidth, LANE);
    pen.fillStyle = total && thread === slice(view.selected).thread ? colours.text : colours.quiet;
    pen.fillText(data.threads[thread - 1].slice(0, 32), 8, y(thread), GUTTER - 16);
  }
  pen.beginPath();
  pen.rect(GUTTER, 0, lanes.clientWidth, lanes.clientHeight);
  pen.clip();
  pen.fillStyle = colours.mark;
  pen.fillRect(x(view.selected) - 1, 0, Math.max(3, view.width), lanes.clientHeight);
  const every = [1, 2, 5, 10, 20, 50, 100].find((step) => step * view.width >= 14 + 8 * String(last).length) ?? 200;
  for (let index = view.first; index < last; index++) {
    const { thread, ending } = slice(index);
    pen.fillStyle = colours.quiet;
    if ((index + 1) % every === 0) pen.fillText(String(index + 1), x(index) + 2, AXIS / 2);
    pen.fillStyle = colours[ending.kind];
    if (thread > view.firstLane) drawSlice(pen, ending.kind, x(index), y(thread));
    const from = view.width >= 16 || index === view.selected ? wakerOf(index, 2000) : -1;
    if (from >= 0) {
      pen.strokeStyle = colours.woke;
      pen.lineWidth = index === view.selected ? 2.5 : 1.5;
      pen.setLineDash([4, 3]);
      pen.beginPath();
      pen.moveTo(x(from) + view.width * 0.7, y(slice(from).thread));
      pen.quadraticCurveTo(x(from) + view.width * 0.7, y(thread), x(index), y(thread));
            pen.stroke();
    }
  }
  data.failure.pair.forEach(({ thread, slice: at }, index, all) => {
    if (at == null || thread <= view.firstLane) return;
    const centre = x(at) + 9 + 15 * all.slice(0, index).filter((other) => other.slice === at).length;
    pen.fillStyle = colours.text;
    pen.beginPath();
    pen.arc(centre, y(thread), 7, 0, 2 * Math.PI);
    pen.fill();
    pen.fillStyle = colours.panel;
    pen.fillText(MARKS[index], centre - 4, y(thread) + 1);
  });
}

function drawOverview() {
  const pen = painter(overview), colours = palette(), width = overview.clientWidth, height = overview.clientHeight;
  const columns = Math.min(total, width), step = Math.ceil(total / 200000);
  const preempted = new Float32Array(columns);
  for (let index = 0; index < total; index += step) {
    if (data.endings[numbers[index * FIELDS + 1]].kind === "preempted") preempted[Math.floor((index * columns) / total)] += step;
  }
  pen.fillStyle = colours.preempted;
  preempted.forEach((count, column) => {
    const bar = count && Math.max(3, Math.min(1, (count * columns) / total) * (height - 8));
    pen.fillRect((column * width) / columns, height - bar, width / columns, bar);
  });
  pen.strokeStyle = colours.text;
  pen.strokeRect((view.first * width) / total + 1, 1.5, Math.max(3, (Math.min(shownSlices(), total) * width) / total - 2), height - 3);
}

/** @param {HTMLElement} parent @param {string} tag @param {string} text @param {string} [className] */
function add(parent, tag, text, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

/** @param {HTMLElement} parent @param {?Site} site @param {number} context */
function addSource(parent, site, context) {
  const lines = site?.source.filter(([number]) => Math.abs(number - site.line) <= context) ?? [];
  const listing = lines.length ? add(parent, "pre", "") : parent;
  for (const [number, text] of lines) add(listing, "span", `${String(number).padStart(5)}  ${text}`, number === site?.line ? "here" : "");
}

function describeSelected() {
  const panel = byId("selected"), { thread, ending, waker, timedOut, signal } = slice(view.selected);
  panel.replaceChildren();
  add(panel, "h2", `Slice ${view.selected + 1} of ${total}: ${data.threads[thread - 1] ?? `thread ${thread}`}`);
  const causes = [waker && `Woken by thread ${waker}.`, timedOut && "Its time was up.", signal && `It gets signal ${signal}.`];
  add(panel, "p", [...causes.filter(Boolean), `It ${ending.text}.`].join(" "));
  addSource(panel, ending.site, Infinity);
  if (view.selected + 1 < total) add(panel, "p", `At the prompt: goto ${view.selected + 1}`, "quiet");
}

function describeFailure() {
  const panel = byId("failure"), { pair, diagnosis, waits, cycle } = data.failure;
  panel.hidden = !data.failed;
  const place = waits.length || !total ? null : slice(total - 1).ending.site?.place;
  add(panel, "h2", `The run ends with ${data.outcome}${place ? ` at ${place}` : ""}`);
  for (const sentence of diagnosis) add(panel, "p", sentence);
  /** @type {[string, Witness[]][]} */
  const groups = [[cycle ? "The cycle of locks" : "Who waits", waits], ["The order that decides it", pair]];
  for (const [heading, witnesses] of groups) {
    if (witnesses.length) add(panel, "h3", heading);
    witnesses.forEach(({ text, site, stack, slice: at }, index) => {
      const line = add(panel, "p", ` ${text[0].toUpperCase()}${text.slice(1)}`);
      if (at != null) {
        const button = Object.assign(add(line, "button", MARKS[index], "operation"), { title: `Go to slice ${at + 1}` });
        button.addEventListener("click", () => select(at));
        line.prepend(button);
      }
      addSource(panel, site, 1);
      if (stack && stack.length > 1) add(panel, "pre", stack.map((frame, depth) => `${depth ? "from" : "  in"} ${frame}`).join("\n"), "quiet");
    });
  }
  if (data.output) {
    add(panel, "h3", "Last output");
    add(panel, "pre", data.output);
  }
}

function draw() {
  view.first = clamp(view.first, 0, total - shownSlices());
  view.firstLane = clamp(view.firstLane, 0, data.threads.length - shownLanes);
  drawLanes();
  drawOverview();
}

/** Selects a slice and brings it into view. @param {number} index */
function select(index) {
  if (index < 0 || !total) return;
  view.selected = Math.min(index, total - 1);
  if (view.selected < view.first || view.selected >= view.first + shownSlices()) view.first = view.selected - (shownSlices() >> 1);
  const lane = slice(view.selected).thread - 1;
  view.firstLane = clamp(view.firstLane, lane - shownLanes + 1, lane);
  numberBox.value = String(view.selected + 1);
  describeSelected();
  draw();
}

/** @param {number} factor */
function zoom(factor) {
  view.width = clamp(view.width * factor, 1, 160);
  select(view.selected);
}

/** @param {number} direction @param {(found: ReturnType<typeof slice>) => boolean} test */
const selectNext = (direction, test) => select(seek(view.selected, direction, (index) => test(slice(index))));

/** The closest slice of the thread above or below. @param {number} direction */
function selectLane(direction) {
  const thread = slice(view.selected).thread + direction;
  const found = [1, -1].map((way) => seek(view.selected, way, (index) => numbers[index * FIELDS] === thread)).filter((index) => index >= 0);
  select(found.sort((a, b) => Math.abs(a - view.selected) - Math.abs(b - view.selected))[0] ?? -1);
}

/** @type {Record<string, () => void>} */
const keys = {
  ArrowLeft: () => select(view.selected - 1),
  ArrowRight: () => select(view.selected + 1),
  ArrowUp: () => selectLane(-1),
  ArrowDown: () => selectLane(1),
  PageUp: () => select(Math.max(0, view.selected - shownSlices())),
  PageDown: () => select(view.selected + shownSlices()),
  Home: () => select(0),
  End: () => select(total - 1),
  "[": () => selectNext(-1, ({ thread }) => thread === slice(view.selected).thread),
  "]": () => selectNext(1, ({ thread }) => thread === slice(view.selected).thread),
  p: () => selectNext(1, ({ ending }) => ending.kind === "preempted"),
  P: () => selectNext(-1, ({ ending }) => ending.kind === "preempted"),
  w: () => select(wakerOf(view.selected)),
  "+": () => zoom(1.5),
  "=": () => zoom(1.5),
  "-": () => zoom(1 / 1.5),
};

document.addEventListener("keydown", (event) => {
  if (event.target === numberBox || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(keys, event.key) || !total) return;
  event.preventDefault();
  keys[event.key]();
});
for (const [id, key] of Object.entries({ previous: "ArrowLeft", next: "ArrowRight", preemption: "p", last: "End", in: "+", out: "-" })) {
  byId(id).addEventListener("click", keys[key]);
}
numberBox.addEventListener("change", () => select(Math.floor(Number(numberBox.value)) - 1));
lanes.addEventListener("click", (event) => event.offsetX > GUTTER && select(view.first + Math.floor((event.offsetX - GUTTER) / view.width)));
overview.addEventListener("click", (event) => select(Math.floor((event.offsetX / overview.clientWidth) * total)));
lanes.addEventListener("wheel", (event) => {
  const sideways = event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY);
  if (!sideways && shownLanes === data.threads.length) return;
  event.preventDefault();
  if (sideways) view.first += Math.round((event.deltaX || event.deltaY) / view.width) || Math.sign(event.deltaX || event.deltaY);
  else view.firstLane += Math.sign(event.deltaY) * 3;
  draw();
}, { passive: false });
window.addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);

document.title = `${data.title} - prep-gdb`;
byId("title").textContent = data.title;
byId("counts").textContent = data.counts;
Object.assign(byId("outcome"), { textContent: data.outcome ? `Ends with ${data.outcome}` : "", className: data.failed ? "failed" : "" });
numberBox.max = String(total);
lanes.style.height = `${AXIS + shownLanes * LANE + 4}px`;
view.width = clamp((lanes.clientWidth - GUTTER - 4) / total, 18, 160);
describeFailure();
draw();
// Without a deciding operation, the last preemption is the likeliest to matter.
select(data.failure.pair[0]?.slice ?? Math.max(0, data.failed ? seek(total, -1, (index) => slice(index).ending.kind === "preempted") : 0));
