// Start the page.

setUpSearch();
if (data.domains) setUpDomains(data.domains);
if (data.cell_types) setUpCellTypes(data.cell_types);
if (byId("effects")) setUpEffects(data.effects, data.cell_types);
if (networks.length) {
  setUpFilters();
  setUpNetwork();
  setUpEdgeTable();
}
setUpGenePanel();
if (byId("modules")) setUpModules();
data.comparisons.forEach(addComparison);
bindControls();
setUpPair();

byId("copy").addEventListener("click", () => {
  // The selection stays, for a browser that does not let a file write to the clipboard.
  getSelection().selectAllChildren(byId("paragraph"));
  navigator.clipboard?.writeText(getSelection().toString()).then(
    () => (byId("copy").textContent = "Copied"),
    () => {},
  );
});
byId("status").hidden = true;
setUpAddress();
