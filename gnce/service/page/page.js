// Whatever comes from the query or the service goes into the page as text, never as markup.
const byId = id => document.getElementById(id);
const MOST_DEPTH = 8;
let latest = 0;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function amount(value) {
  if (value === null) return "∞";
  return value < 1e12 ? Math.round(value).toLocaleString("en") : value.toExponential(1);
}

const interval = figure => figure.exact ? "exact" : `${amount(figure.low)} to ${amount(figure.high)}`;

function row(figure, depth, largest, ...label) {
  const operator = element("td", "operator", ...label), bar = element("div", "bar");
  operator.style.setProperty("--depth", Math.min(depth, MOST_DEPTH));
  if (figure.skipped) {
    operator.append(element("div", "quiet", figure.skipped));
    return element("tr", "", operator, element("td", "rows", "–"), element("td", "scale"));
  }
  for (const end of ["low", "high"]) {
    bar.style.setProperty(`--${end}`, `${100 * Math.log1p(figure[end] ?? largest) / Math.log1p(largest)}%`);
  }
  const rows = element("td", "rows", amount(figure.value), element("div", "quiet", interval(figure)));
  return element("tr", "", operator, rows, element("td", "scale", bar));
}

const flattened = (node, depth) => [[node, depth], ...node.children.flatMap(child => flattened(child, depth + 1))];

function show({ tree, plan, gateway, version }) {
  const nodes = flattened(tree, 0), steps = plan.steps ?? [];
  const largest = Math.max(1, ...[...nodes.map(([node]) => node), ...steps].map(figure => figure.high ?? 0));
  const unit = Math.round(tree.value) === 1 ? "row" : "rows";
  byId("total").textContent = tree.skipped ? "No estimate" : `${tree.exact ? "Exactly" : "About"} ${amount(tree.value)} ${unit}`;
  byId("notes").textContent = [
    tree.skipped ?? (!tree.exact &&
      `90% within ${interval(tree)}; at least ${amount(tree.lower_bound)} and at most ${amount(tree.upper_bound)}.`),
    tree.unknown_terms?.length && `Not in the graph: ${tree.unknown_terms.join(" ")}.`,
    tree.left_out.length && `Left out: ${tree.left_out.join(", ")}.`,
    version && `Model ${version}.`,
  ].filter(Boolean).join(" ");
  byId("tree").replaceChildren(...nodes.map(([node, depth]) => {
    const name = ["BGP", "PATH"].includes(node.operator) ? [] : [element("b", "", node.operator), " "];
    return row(node, depth, largest, ...name, node.details.join("\n"));
  }));
  byId("steps").replaceChildren(...steps.map(step => row(step, 0, largest, step.pattern)));
  byId("plan").hidden = !steps.length;
  byId("verdict").textContent = gateway ? `At /sparql it would be ${gateway.plan}. ${gateway.reason}` : plan.error ?? "";
  byId("sparql").textContent = gateway?.sparql ?? plan.sparql ?? "";
  byId("sparql").hidden = !byId("sparql").textContent;
}

async function ask(event) {
  event.preventDefault();
  const turn = ++latest, token = byId("token").value.trim();
  let answer;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const reply = await fetch("explain", { method: "POST", headers, body: JSON.stringify({ query: byId("query").value }) });
    answer = reply.status === 401 ? { error: "This service needs its token. Enter it, and ask again." } : await reply.json();
    if (reply.status === 401) byId("token-field").hidden = false;
  } catch (error) {
    answer = { error: `The service gave no answer: ${error.message}` };
  }
  if (turn !== latest) return;
  byId("error").textContent = answer.error ?? "";
  byId("error").hidden = !answer.error;
  byId("answer").hidden = Boolean(answer.error);
  if (!answer.error) show(answer);
}

byId("form").addEventListener("submit", ask);
byId("query").addEventListener("keydown", event => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) ask(event);
});
