// Draws each figure that the server put in the page. plotly is large, so it loads only where there is one.
"use strict";

const drawCharts = (() => {
  const source = document.currentScript.dataset.plotly;
  let loading;

  const loadPlotly = () =>
    (loading ??= new Promise((onload, onerror) => {
      document.head.append(Object.assign(document.createElement("script"), { src: source, onload, onerror }));
    }));

  async function draw(holder) {
    const chart = document.getElementById(holder.dataset.figure);
    const style = getComputedStyle(document.body);
    const colour = (name) => style.getPropertyValue(`--${name}`).trim();
    const figure = JSON.parse(holder.textContent, (_, value) =>
      typeof value === "string" && value.startsWith("@") ? colour(value.slice(1)) : value,
    );
    chart.hidden = !figure;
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
      uirevision: "kept",
      ...figure.layout,
      xaxis: { tickangle: 0, ...figure.layout.xaxis },
      height,
    };
    const isNew = !chart.on;
    await Plotly.react(chart, figure.data, layout, { displayModeBar: false, responsive: true });
    if (isNew) chart.on("plotly_click", ({ points: [point] }) => point.customdata && location.assign(point.customdata));
  }

  return () => Promise.all([...document.querySelectorAll("[data-figure]")].map(draw));
})();

drawCharts();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
matchMedia("(max-width: 640px)").addEventListener("change", drawCharts);
