// The result's page: the slider chooses the step that the map and the charts show.

const drawings = unpack();
const slider = byId("slider");
const map = new Plot(byId("map"));
const plotsIn = new Map();

function showCharts(id, charts) {
  if (!plotsIn.has(id)) plotsIn.set(id, []);
  const plots = plotsIn.get(id);
  while (plots.length < charts.length) plots.push(new Plot(byId(id)));
  // All are laid out before any is painted, since each takes its width from the others.
  plots.forEach((plot, index) => (plot.figure.hidden = index >= charts.length));
  byId(id).hidden = !charts.length;
  charts.forEach((chart, index) => plots[index].show(chart));
}

function showStep(wanted, element = null) {
  slider.value = wanted; // which keeps it within the steps
  const number = slider.valueAsNumber;
  const step = drawings.steps[number - 1];
  byId("step-name").textContent = `Step ${number} of ${drawings.steps.length}`;
  byId("step-verdict").textContent = step.verdict;
  byId("step-verdict").className = `tag ${step.holds ? "pass" : "fail"}`;
  byId("remark").textContent = step.remark;
  byId("previous").disabled = number === 1;
  byId("next").disabled = number === drawings.steps.length;
  for (const row of document.querySelectorAll("#steps tr[data-step]")) {
    row.classList.toggle("current", Number(row.dataset.step) === number);
  }
  map.show(step.maps[byId("colouring").value] ?? step.maps.state);
  map.mark(element);
  showCharts("profile", step.profile);
  showCharts("error", step.error);
}

slider.addEventListener("input", () => showStep(slider.value));
byId("colouring").addEventListener("change", () => showStep(slider.value, map.marked));
byId("previous").addEventListener("click", () => showStep(slider.valueAsNumber - 1));
byId("next").addEventListener("click", () => showStep(slider.valueAsNumber + 1));
onChoosingRow("tr[data-step]", (row) => {
  showStep(row.dataset.step, row.dataset.element);
  byId("explorer").scrollIntoView();
});

showStep(drawings.opening);
for (const [id, charts] of Object.entries(drawings.whole)) {
  if (charts.length) showCharts(id, charts);
}
