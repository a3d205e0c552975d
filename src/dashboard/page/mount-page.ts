import { describeDuration } from "../../platform/words.js";
import { type Answer, type Flow, type MountState, totalOf } from "../site.js";
import { Chart } from "./chart.js";
import { ConflictList } from "./conflict-list.js";
import { h, update } from "./dom.js";
import type { Act } from "./feed.js";
import { cacheCard, queueCard, waitingCard } from "./file-cards.js";
import { LinkControls } from "./link-controls.js";
import { measurementsBody } from "./measurements.js";
import { bar, card, chip, formatMs, formatRate, masthead } from "./parts.js";
import { PriorityEditor } from "./priority-editor.js";

const LEAST_TOP_BYTES_PER_SECOND = 4096;
const MARKS: Readonly<Record<Answer["tone"], string>> = { good: "✓", busy: "…", warn: "!", bad: "✕" };

/** So that no line ends between a number and its unit. */
function withUnitsJoined(text: string): string {
  return text.replace(/(\d) (?=(ms|s|min|h|[KMGT]?B)\b)/g, "$1\u00a0");
}

function answerCard(id: string, question: string, { tone, headline, detail, progress }: Answer): HTMLElement {
  return h(
    `section.card.answer.${tone}`,
    { id, "aria-labelledby": `${id}-title` },
    h("h2", { id: `${id}-title` }, h("span.mark", { "aria-hidden": "true" }, MARKS[tone]), question),
    h("p.headline", {}, withUnitsJoined(headline)),
    h("p.faint", {}, withUnitsJoined(detail)),
    progress !== undefined && bar("Sent so far", progress, 1),
  );
}

function linkChip({ link }: MountState["status"]): HTMLElement {
  if (link.state !== "connected") return chip("warn", link.state === "silent" ? "No answer" : "Offline");
  if (link.problem) return chip("warn", "Server's store is down");
  return chip("good", `Connected · ${formatMs(link.roundTripMs)}`);
}

function describeFlow(flow: Flow | undefined, estimateIs: string): string {
  const now = formatRate(totalOf(flow));
  return flow?.estimate ? `${now} now · ${estimateIs} ${formatRate(flow.estimate)}` : `${now} now`;
}

export class MountPage {
  private readonly charts = {
    up: new Chart("up", formatRate, LEAST_TOP_BYTES_PER_SECOND),
    down: new Chart("down", formatRate, LEAST_TOP_BYTES_PER_SECOND),
  };
  private readonly priorities: PriorityEditor;
  private readonly link: LinkControls;
  private readonly conflicts: ConflictList;
  private state: MountState | undefined;

  constructor(
    private readonly root: HTMLElement,
    act: Act,
  ) {
    const redraw = (): void => this.state && this.show(this.state);
    this.priorities = new PriorityEditor(act, redraw);
    this.link = new LinkControls(act, redraw);
    this.conflicts = new ConflictList(act, redraw);
  }

  show(state: MountState): void {
    this.state = state;
    const { status, answers, history, measurements } = state;
    const figures = measurementsBody(measurements, [
      ["While the server was needed", describeDuration(measurements.inconvenienceMs)],
    ]);
    document.title = `${MARKS[answers.safe.tone]} ${status.deviceName} · MFS`;
    update(this.root, [
      masthead(
        status.deviceName,
        `${state.mountPoint}${state.isReadOnly ? " (read-only)" : ""} · ${status.user} at ${status.server}`,
        state.neighbours,
        linkChip(status),
      ),
      h(
        "main",
        {},
        h(
          "div.answers",
          { key: "answers" },
          answerCard("safe", "Is my work safe?", answers.safe),
          answerCard("slow", "Why is this slow?", answers.slow),
          answerCard("lid", "Can I close the lid?", answers.lid),
        ),
        this.conflicts.card(state),
        h("div.columns", { key: "link" }, this.trafficCard(state), this.priorities.card(state)),
        h("div.columns", { key: "files" }, queueCard(state), h("div.stack", {}, waitingCard(state), cacheCard(state))),
        h("details.card", { id: "measurements" }, h("summary", {}, h("h2", {}, "Measurements")), figures),
      ),
    ]);
    for (const way of ["up", "down"] as const) {
      this.charts[way].draw({
        agoMs: history.map(({ agoMs }) => agoMs),
        bands: state.priorities.order.map((level) => ({
          colour: level,
          values: history.map((moment) => moment[way].levels[level]),
        })),
        line: history.map((moment) => moment[way].estimate || null),
      });
    }
  }

  private trafficCard({ history, emulatedLink }: MountState): HTMLElement {
    const now = history.at(-1);
    return card(
      "traffic",
      "The link",
      h("span.dashed", {}, "estimated speed"),
      emulatedLink && this.link.controls(emulatedLink),
      this.charts.up.figure("Sending", describeFlow(now?.up, "can take")),
      this.charts.down.figure("Receiving", describeFlow(now?.down, "lately up to")),
    );
  }
}
