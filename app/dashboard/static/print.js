// Printing: the page is laid out as on a wide screen, without its controls, and shrunk to one sheet.

const SHEET = { width: 715, height: 970 }; // in CSS pixels: what both A4 and Letter leave within margins of 1 cm
const SMALLEST = 0.4; // text of about 4.5 points: a longer page takes more sheets

export function fitToSheet(page) {
  const { classList } = document.documentElement;
  addEventListener("beforeprint", () => {
    classList.add("printing");
    const fit = Math.min(SHEET.width / page.offsetWidth, SHEET.height / page.offsetHeight);
    page.style.setProperty("--fit", Math.max(fit, SMALLEST));
  });
  addEventListener("afterprint", () => classList.remove("printing"));
}
