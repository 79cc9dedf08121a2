// Light or dark: the system's choice until the user makes one.

const NAME = "tailgauge-theme";
const system = matchMedia("(prefers-color-scheme: dark)");

export function offerThemes(button) {
  const isDark = () => (localStorage.getItem(NAME) ?? (system.matches ? "dark" : "light")) === "dark";
  function apply() {
    document.documentElement.style.colorScheme = isDark() ? "dark" : "light";
    button.textContent = isDark() ? "Light theme" : "Dark theme";
  }
  button.onclick = () => {
    localStorage.setItem(NAME, isDark() ? "light" : "dark");
    apply();
  };
  system.onchange = apply;
  apply();
}
