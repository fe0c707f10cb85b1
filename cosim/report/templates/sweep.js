// The sweep's page: one map, coloured by the chosen column.

const drawings = unpack();
const map = new Plot(byId("map"));
const showMap = () => map.show(drawings[byId("colouring").value]);

byId("colouring").addEventListener("change", showMap);
onChoosingRow("tr[data-element]", (row) => {
  map.mark(row.dataset.element);
  byId("explorer").scrollIntoView({ block: "nearest" });
});
showMap();
