// Where a JSON pointer points in a text.

const TOKEN = /"(?:[^"\\]|\\.)*"|[{}[\],:]|[^\s{}[\],:"]+/g;

/** The first token of the value at `pointer`, or of its nearest ancestor that exists: `{start, end, line}`. */
export function locate(text, pointer) {
  const wanted = pointer
    .split("/")
    .slice(1)
    .map((part) => part.replaceAll("~1", "/").replaceAll("~0", "~"));
  const path = []; // a number inside an array, a key inside an object, null before an object's next key
  let best = null;
  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    const last = path.length - 1;
    if (token === "}" || token === "]") path.pop();
    else if (token === ",") path[last] = typeof path[last] === "number" ? path[last] + 1 : null;
    else if (path[last] === null) path[last] = token.slice(1, -1);
    else if (token !== ":") {
      if (path.every((part, i) => String(part) === wanted[i])) best = { start: index, end: index + token.length };
      if (token === "{" || token === "[") path.push(token === "[" ? 0 : null);
    }
  }
  return best && { ...best, line: text.slice(0, best.start).split("\n").length };
}
