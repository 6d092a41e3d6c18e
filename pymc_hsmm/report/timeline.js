// Draws the timeline that timeline.py packed. The page holds every step, and Plotly is given only
// what the window can show: in each bin of about a pixel, every regime and its extreme readings.
(async () => {
  "use strict";
  const EVERY_STEP = 1500; // up to so many steps in view are all drawn
  const BINS = 700;
  const SECTORS = 16; // of an angle, each of which keeps a reading in a bin
  const TYPES = { u1: Uint8Array, u2: Uint16Array, f4: Float32Array, f8: Float64Array };

  const byId = (id) => document.getElementById(id);
  const plot = byId("timeline-plot");
  const series = JSON.parse(byId("timeline-data").textContent);
  const { regimes, columns, sequences, dated } = series;

  async function unpack({ type, data }) {
    const bytes = Uint8Array.from(atob(data), (c) => c.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    return new TYPES[type](await new Response(stream).arrayBuffer());
  }
  const packed = [series.strides, series.shifts, series.best, series.percent];
  const [x, shifts, best, percent, ...readings] = await Promise.all(
    [...packed, ...columns.map((column) => column.values)].map(unpack),
  );
  for (let t = 1; t < x.length; t++) x[t] += x[t - 1];
  const owner = new Uint32Array(x.length);
  sequences.forEach(({ begin, end }, k) => owner.fill(k, begin, end));

  // Plotly reads tags in text, and would read a number on a date axis in the browser's zone.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  const stamp = (ms) => new Date(Math.round(ms)).toISOString().slice(0, -1).replace("T", " ");
  const toAxis = (value) => (dated ? stamp(value) : value);
  function fromAxis(value) {
    if (!dated) return Number(value);
    const text = value.replace(" ", "T").slice(0, 23);
    return Date.parse(`${text}${"0000-01-01T00:00:00".slice(text.length)}Z`);
  }

  function moment(t) {
    const label = x[t] + shifts[t];
    if (dated) return stamp(label).replace(/(:00)?\.000$/, "");
    return `${plain(series.axis)} ${Number(label.toPrecision(10))}`;
  }

  function reading(c, t) {
    const [value, { levels, angle }] = [readings[c][t], columns[c]];
    if (Number.isNaN(value)) return "missing";
    if (levels.length) return plain(levels[value]);
    if (angle) return `${Math.round((value * 180) / Math.PI)}°`;
    return Number(value.toPrecision(readings[c] instanceof Float32Array ? 6 : 12));
  }

  function describe(t) {
    const chance = percent[best[t] * x.length + t];
    return [
      `<b>${moment(t)}</b> ${plain(sequences[owner[t]].name)}`,
      `${plain(regimes[best[t]].name)}: ${chance > 99 ? "over 99" : chance}%`,
      ...columns.map((column, c) => `${plain(column.title)}: ${reading(c, t)}`),
    ].join("<br>");
  }

  // The steps that share the axis: those of all sequences, or of the chosen one.
  let view;

  function firstFrom(value) {
    let [low, high] = [view.begin, view.end];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (x[middle] < value) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // Where the stretch of axis that belongs to step t begins (side -1) or ends (side 1).
  function edge(t, side) {
    const near = [t + side, t - side].find((other) => owner[other] === owner[t]);
    return x[t] + (side * (near === undefined ? 1 : Math.abs(x[near] - x[t]))) / 2;
  }

  // Cut steps into bins, [first, beyond last], none of which spans two sequences.
  function binned(begin, end, count) {
    const size = end - begin <= EVERY_STEP ? 1 : Math.ceil((end - begin) / count);
    const bins = [];
    for (let t = begin; t < end; t = bins.at(-1)[1]) {
      bins.push([t, Math.min(t + size, end, sequences[owner[t]].end)]);
    }
    return bins;
  }

  // The steps that stand for a bin: each regime's lowest and highest, or one for each category.
  function standing(c, [begin, end]) {
    const [y, { levels, angle }] = [readings[c], columns[c]];
    const kept = new Map();
    for (let t = begin; t < end; t++) {
      if (Number.isNaN(y[t])) continue;
      const kind = angle ? Math.floor((y[t] * SECTORS) / (2 * Math.PI)) : levels.length ? y[t] : 0;
      const key = kind * regimes.length + best[t];
      const pair = kept.get(key);
      if (!pair) kept.set(key, [t, t]);
      else if (angle) continue;
      else if (y[t] < y[pair[0]]) pair[0] = t;
      else if (y[t] > y[pair[1]]) pair[1] = t;
    }
    return [...new Set([...kept.values()].flat())].sort((a, b) => a - b);
  }

  function readingTraces(c, begin, end, yaxis) {
    const { levels, angle } = columns[c];
    const joined = !levels.length && !angle;
    const height = (t) => readings[c][t] * (angle ? 180 / Math.PI : 1);
    const path = []; // null breaks the line, at a gap or between sequences
    const spans = regimes.map(() => []); // from each bin's lowest to its highest
    for (const bin of binned(begin, end, angle ? BINS / 4 : BINS)) {
      const steps = standing(c, bin);
      if (!steps.length || owner[bin[0]] !== owner[bin[0] - 1]) path.push(null);
      path.push(...steps);
      spans.forEach((span, j) => {
        const own = steps.filter((t) => best[t] === j);
        if (own.length > 1) span.push(...own, null);
      });
    }
    const at = (steps) => ({
      x: steps.map((t) => (t === null ? null : toAxis(x[t]))),
      y: steps.map((t) => (t === null ? null : height(t))),
      yaxis,
    });
    const line = (steps, color, width) => ({
      ...at(steps),
      mode: "lines",
      line: { color, width },
      hoverinfo: "skip",
    });
    const points = regimes.map(({ colour }, j) => {
      const steps = path.filter((t) => t !== null && best[t] === j);
      const marker = { color: colour, size: end - begin < 300 ? 6 : 3 };
      const hover = { text: steps.map(describe), hoverinfo: "text" };
      return { ...at(steps), ...hover, mode: "markers", marker, meta: `readings ${c} ${j}` };
    });
    if (!joined) return points;
    const ranges = regimes.map(({ colour }, j) => line(spans[j], colour, 1.5));
    return [line(path, "#c4c4c4", 1), ...ranges, ...points];
  }

  // A lane for each regime, marked in every bin in which it is ever the most probable.
  function laneTraces(bins) {
    return regimes.flatMap(({ colour }, j) => {
      const [runs, found] = [[], []];
      for (const [begin, end] of bins) {
        const own = best.subarray(begin, end);
        if (!own.includes(j)) continue;
        const [first, last] = [begin + own.indexOf(j), begin + own.lastIndexOf(j)];
        const run = runs.at(-1);
        if (run && run[1] === first - 1 && owner[first] === owner[run[1]]) run[1] = last;
        else runs.push([first, last]);
        found.push(first);
      }
      const corners = runs.map(([a, b]) => [toAxis(edge(a, -1)), toAxis(edge(b, 1))]);
      const bars = {
        x: corners.flatMap(([a, b]) => [a, b, b, a, a, null]),
        y: corners.flatMap(() => [j - 0.35, j - 0.35, j + 0.35, j + 0.35, j - 0.35, null]),
        mode: "lines",
        fill: "toself",
        fillcolor: colour,
        line: { color: colour, width: 1, simplify: false }, // so one step is still a pixel wide
        hoverinfo: "skip",
        meta: `lane ${j}`,
      };
      const hover = unseen(found, j, colour);
      return [bars, hover].map((trace) => ({ ...trace, yaxis: "y2" }));
    });
  }

  function unseen(steps, height, color) {
    return {
      x: steps.map((t) => toAxis(x[t])),
      y: steps.map(() => height),
      text: steps.map(describe),
      hoverinfo: "text",
      mode: "markers",
      marker: { color, maxdisplayed: 1, opacity: 0 },
    };
  }

  function chanceTraces(bins) {
    const below = bins.map(() => 0);
    const layers = regimes.map(({ colour }, j) => {
      const trace = { x: [], y: [], mode: "none", fill: "tozeroy", hoverinfo: "skip" };
      bins.forEach(([begin, end], b) => {
        const own = percent.subarray(j * x.length + begin, j * x.length + end);
        below[b] += own.reduce((sum, value) => sum + value, 0) / own.length;
        const [left, right] = [toAxis(edge(begin, -1)), toAxis(edge(end - 1, 1))];
        const opens = owner[begin] !== owner[begin - 1];
        const closes = owner[end - 1] !== owner[end];
        trace.x.push(left, left, right, right);
        trace.y.push(opens ? 0 : below[b], below[b], below[b], closes ? 0 : below[b]);
      });
      return { ...trace, fillcolor: colour };
    });
    const firsts = bins.map(([begin]) => begin);
    return [...layers.reverse(), unseen(firsts, 50, "#555")];
  }

  function wrapped(text) {
    const lines = text.match(/\S.{0,21}(?=\s|$)|\S{1,22}/g) ?? [];
    return lines.slice(0, 3).map(plain).join("<br>");
  }

  function ticks(labels, values = labels.map((_, i) => i)) {
    const short = (text) => plain(text.length > 14 ? `${text.slice(0, 13)}…` : text);
    return { tickvals: values, ticktext: labels.map(short) };
  }

  function yAxes() {
    const listing = (labels) => ({ ...ticks(labels), range: [-0.6, labels.length - 0.4] });
    const degrees = [-180, -90, 0, 90, 180];
    const compass = { ...ticks(degrees.map((d) => `${d}°`), degrees), range: [-190, 190] };
    const panels = [ // from the bottom
      [60, { ...ticks(["0", "probability", "100%"], [0, 50, 100]), range: [0, 100] }],
      [16 * regimes.length + 6, { ...listing(regimes.map((r) => r.label)), showgrid: false }],
      ...columns.map(({ title, levels, angle }) => [
        columns.length > 2 ? 140 : 190,
        { title: { text: wrapped(title) }, ...(levels.length ? listing(levels) : angle && compass) },
      ]).reverse(),
    ];
    const GAP = 18;
    const total = panels.reduce((sum, [height]) => sum + height + GAP, -GAP);
    const axes = { height: total + 80 };
    let bottom = 0;
    panels.forEach(([height, axis], i) => {
      const domain = [bottom / total, (bottom + height) / total];
      const common = { domain, fixedrange: true, zeroline: false, automargin: true };
      axes[`yaxis${i ? i + 1 : ""}`] = { ...common, ...axis };
      bottom += height + GAP;
    });
    return axes;
  }

  function borders(begin, end, low) {
    const inView = sequences.slice(owner[begin], owner[end - 1] + 1);
    if (sequences.length === 1 || inView.length > 40) return {};
    const shapes = inView.filter((s) => s.begin > begin).map((s) => {
      const at = toAxis(edge(s.begin, -1));
      const line = { color: "#222", width: 1, dash: "dot" };
      return { type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line };
    });
    const annotations = (inView.length > 8 ? [] : inView).map((s) => ({
      text: plain(s.name),
      x: toAxis(Math.max(x[s.begin], low)),
      xanchor: "left",
      yref: "paper",
      y: 1,
      yanchor: "bottom",
      showarrow: false,
    }));
    return { shapes, annotations };
  }

  const whole = () => [edge(view.begin, -1), edge(view.end - 1, 1)];
  let range;

  function show([from, to]) {
    const [least, most] = whole();
    const finest = 4 * (edge(view.begin, 1) - least);
    const width = Math.min(Math.max(to - from, finest), most - least);
    const low = Math.max(Math.min(from, most - width), least);
    range = [low, low + width];
    const begin = Math.max(firstFrom(low) - 1, view.begin);
    const end = Math.min(firstFrom(low + width) + 1, view.end);
    const bins = binned(begin, end, BINS);
    const traces = [
      ...chanceTraces(bins),
      ...laneTraces(bins),
      ...columns.flatMap((_, c) => readingTraces(c, begin, end, `y${columns.length + 2 - c}`)),
    ];
    const layout = {
      ...yAxes(),
      ...borders(begin, end, low),
      xaxis: {
        type: dated ? "date" : "linear",
        range: range.map(toAxis),
        title: { text: plain(series.axis) },
        ...(dated ? {} : { exponentformat: "none" }),
        zeroline: false,
      },
      font: { family: "system-ui, sans-serif", size: 12 },
      margin: { l: 70, r: 10, t: 24, b: 56 },
      showlegend: false,
      hovermode: "closest",
      hoverlabel: { bgcolor: "white", font: { color: "#222" }, align: "left" },
    };
    const config = { displayModeBar: false, responsive: true, doubleClick: "autosize" };
    plot.style.height = `${layout.height}px`;
    return Plotly.react(plot, traces, layout, { ...config, showTips: false });
  }

  const moved = (left, right) => {
    const width = range[1] - range[0];
    return [range[0] + left * width, range[1] + right * width];
  };
  function lastStay() {
    const last = view.end - 1;
    let start = last;
    while (owner[start - 1] === owner[last] && best[start - 1] === best[last]) start--;
    return [x[Math.max(last - Math.max(3 * (last - start), 48), view.begin)], edge(last, 1)];
  }
  const buttons = {
    whole,
    latest: lastStay,
    closer: () => moved(0.3, -0.3),
    further: () => moved(-0.75, 0.75),
    earlier: () => moved(-0.5, -0.5),
    later: () => moved(0.5, 0.5),
  };
  for (const [name, window] of Object.entries(buttons)) {
    byId(`timeline-${name}`).addEventListener("click", () => show(window()));
  }

  const all = { name: "All sequences", begin: 0, end: x.length };
  const views = series.together && sequences.length > 1 ? [all, ...sequences] : sequences;
  const chooser = byId("timeline-sequence");
  chooser.append(...views.map(({ name }) => new Option(name)));
  chooser.hidden = views.length === 1;
  chooser.addEventListener("change", () => {
    view = views[chooser.selectedIndex];
    show(whole());
  });

  for (const link of document.querySelectorAll("a[data-sequence]")) {
    link.addEventListener("click", () => {
      chooser.selectedIndex = views.indexOf(sequences[link.dataset.sequence]);
      chooser.dispatchEvent(new Event("change"));
    });
  }

  // The picture stays unless all of this works.
  view = views[0];
  byId("timeline-live").hidden = false;
  try {
    await show(whole());
  } catch (error) {
    byId("timeline-live").hidden = true;
    throw error;
  }
  plot.on("plotly_relayout", (change) => {
    if (change["xaxis.autorange"]) show(whole());
    else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      show(plot.layout.xaxis.range.map(fromAxis));
    }
  });
  byId("timeline-picture").hidden = true;
})();
