// Start the page.

setUpSearch();
for (const select of document.querySelectorAll("select[data-view=within]")) {
  select.append(...scopes.map((type, scope) => option(scopeName(type), scope)));
}
if (data.programs.length) setUpPrograms();
if (data.domains) setUpDomains(data.domains);
if (data.cell_types) setUpCellTypes(data.cell_types);
if (data.shares) setUpShares(data.shares);
setUpGenePanel();
for (const [id, kind] of Object.entries(EFFECTS)) if (kind.tests?.rows.length) setUpEffects(id, kind);
comparisons.forEach(addComparison);
if (data.networks.length) {
  setUpFilters();
  setUpNetwork();
  setUpEdgeTable();
}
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
