// A double click sends a form once. The browser would show only the second answer, while the first holds
// the session or the recovery codes.
let sent = -Infinity;

addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (event.timeStamp < sent + 2000) event.preventDefault();
  else sent = event.timeStamp;
});
addEventListener("pageshow", (event) => {
  if (event.persisted) sent = -Infinity;
});
