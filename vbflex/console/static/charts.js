// Draws each figure that the server put in the page. plotly is large, so it loads only where there is one.
"use strict";

const drawCharts = (() => {
  const source = document.currentScript.dataset.plotly;
  let loading;

  const loadPlotly = () =>
    (loading ??= new Promise((onload, onerror) => {
      document.head.append(Object.assign(document.createElement("script"), { src: source, onload, onerror }));
    }));

  // x is in minutes, and `quarters` names each quarter-hour. As many are shown as fit the zoom.
  function ticks(chart, [from, to]) {
    const fitting = Math.max(chart.clientWidth / 80, 3);
    const step = [1, 2, 4, 8, 12, 24].find((quarters) => (to - from) / 15 / quarters <= fitting) ?? 24;
    const quarterOfDay = (name) => name.slice(0, 2) * 4 + name.slice(3, 5) / 15;
    const shown = [...chart.quarters.entries()].filter(([, name]) => quarterOfDay(name) % step === 0);
    return { tickvals: shown.map(([place]) => 15 * place), ticktext: shown.map(([, name]) => name) };
  }

  function retick(chart) {
    const { range, tickvals: old } = chart.layout.xaxis;
    const { tickvals, ticktext } = ticks(chart, range);
    if (`${tickvals}` !== `${old}`) Plotly.relayout(chart, { "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext });
  }

  document.addEventListener("click", ({ target }) => {
    const chart = document.getElementById(target.closest("[data-zooms]")?.dataset.zooms);
    if (!chart?.layout || !target.value) return;
    const { range: [from, to], maxallowed: end } = chart.layout.xaxis;
    const width = Math.min(Math.max((to - from) * ({ in: 0.5, out: 2 }[target.value] ?? 1), 45), end);
    const middle = (from + to) / 2 + (width / 2) * ({ earlier: -1, later: 1 }[target.value] ?? 0);
    const first = Math.min(Math.max(middle - width / 2, 0), end - width);
    Plotly.relayout(chart, { "xaxis.range": [first, first + width] });
  });

  async function draw(holder) {
    const chart = document.getElementById(holder.dataset.figure);
    const style = getComputedStyle(document.body);
    const colour = (name) => style.getPropertyValue(`--${name}`).trim();
    const figure = JSON.parse(holder.textContent, (_, value) =>
      typeof value === "string" && value.startsWith("@") ? colour(value.slice(1)) : value,
    );
    chart.hidden = !figure;
    document.querySelector(`[data-zooms=${chart.id}]`)?.toggleAttribute("hidden", !figure);
    if (!figure) return;
    const narrow = chart.clientWidth < 520;
    const height = figure.layout.height + (narrow && figure.layout.showlegend !== false ? 40 : 0);
    chart.style.height = `${height}px`;
    await loadPlotly();
    const layout = {
      font: { family: style.fontFamily, size: narrow ? 10.5 : 12, color: colour("muted") },
      paper_bgcolor: colour("card"),
      plot_bgcolor: colour("card"),
      margin: { l: 8, r: 8, t: 4, b: 28 },
      legend: { orientation: "h", traceorder: "normal", x: 0, y: 1, yanchor: "bottom", itemdoubleclick: false },
      hovermode: "closest",
      hoverlabel: { bgcolor: colour("card"), bordercolor: colour("faint"), font: { color: colour("ink") } },
      dragmode: false,
      separators: WORDS.separators,
      uirevision: "kept",
      ...figure.layout,
      xaxis: { tickangle: 0, ...figure.layout.xaxis },
      height,
    };
    if (narrow && layout.xaxis.ticktext?.length > 5) {
      for (const name of ["tickvals", "ticktext"]) layout.xaxis[name] = layout.xaxis[name].filter((_, place) => place % 2 === 0);
    }
    const isNew = !chart.on;
    if ((chart.quarters = figure.quarters)) {
      // A refresh keeps the zoom, and a finger still scrolls the page.
      const range = isNew ? layout.xaxis.range : [...chart.layout.xaxis.range];
      Object.assign(layout.xaxis, { range }, ticks(chart, range));
      if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    }
    await Plotly.react(chart, figure.data, layout, { displayModeBar: false, responsive: true, showTips: false, doubleClick: "autosize" });
    if (isNew && chart.quarters) chart.on("plotly_relayout", () => retick(chart));
    if (isNew) chart.on("plotly_click", ({ points: [point] }) => point.customdata && location.assign(point.customdata));
  }

  return () => Promise.all([...document.querySelectorAll("[data-figure]")].map(draw));
})();

drawCharts();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
matchMedia("(max-width: 640px)").addEventListener("change", drawCharts);
