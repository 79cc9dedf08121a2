// The API key: asked for when the service wants one, and kept for the life of the tab.

const NAME = "tailgauge-key";
const byId = (id) => document.getElementById(id);
let asking = null;

export const currentKey = () => sessionStorage.getItem(NAME);

/** Resolves when the user has given a key. Requests that are refused together share one dialog. */
export function askForKey() {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    byId("key-error").hidden = currentKey() === null;
    dialog.onclose = () => asking && dialog.showModal(); // nothing works without a key
    byId("key-form").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(NAME, byId("key-input").value.trim());
      event.target.reset();
      byId("forget-key").hidden = false;
      asking = null;
      dialog.close();
      resolve();
    };
    dialog.showModal();
  });
  return asking;
}

export function offerToForgetKey() {
  byId("forget-key").hidden = currentKey() === null;
  byId("forget-key").onclick = () => {
    sessionStorage.removeItem(NAME);
    location.reload();
  };
}
