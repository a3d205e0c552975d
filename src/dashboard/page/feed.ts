/** Keeps the page's state current, and carries its changes back. */
import type { PageState } from "../site.js";
import { update } from "./dom.js";

const RETRY_MS = 1000;
const PATIENCE_MS = 5000;
const NOTICE_MS = 8000;
const LOST = "MFS is not answering, so what is shown here is out of date.";
const NEW_RUN = 'MFS has been started again since this link was made. Run "mfs dashboard" for a new one.';

export type Act = (action: string, request: object, done?: string) => Promise<boolean>;

function say(id: "lost" | "notice", text: string): void {
  const element = document.getElementById(id);
  if (element) update(element, text || undefined);
}

export class Feed {
  /** Counts the requests for the state, and the changes: an answer that is older than the last of either is dropped. */
  private turn = 0;
  private timer: number | undefined;
  private noticeTimer: number | undefined;
  private changes: Promise<unknown> = Promise.resolve();

  constructor(private readonly show: (state: PageState) => void) {
    document.addEventListener("visibilitychange", () => void this.refresh());
  }

  /** A page that nobody can see asks for nothing more. */
  async refresh(): Promise<void> {
    const turn = ++this.turn;
    window.clearTimeout(this.timer);
    const state = await this.fetchState();
    if (turn !== this.turn) return;
    const isLost = typeof state === "string";
    if (!document.hidden)
      this.timer = window.setTimeout(() => void this.refresh(), isLost ? RETRY_MS : state.refreshMs);
    document.body.classList.toggle("is-lost", isLost);
    say("lost", isLost ? state : "");
    if (isLost) document.title = "Not answering · MFS";
    else this.show(state);
  }

  /** Changes go one at a time. Each resolves, with whether it was made, once the page shows its effect. */
  readonly act: Act = (action, request, done = "") => {
    const made = this.changes.then(async () => {
      const problem = await this.post(action, request);
      this.notify(problem ?? done, problem !== undefined);
      await this.refresh();
      return problem === undefined;
    });
    this.changes = made;
    return made;
  };

  private async fetchState(): Promise<PageState | string> {
    try {
      const response = await fetch("state", { signal: AbortSignal.timeout(PATIENCE_MS) });
      if (response.ok) return await response.json();
      return response.status === 401 ? NEW_RUN : LOST;
    } catch {
      return LOST;
    }
  }

  /** Returns what went wrong, if anything did. */
  private async post(action: string, request: object): Promise<string | undefined> {
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(request) };
    try {
      const response = await fetch(`actions/${action}`, options);
      return response.ok ? undefined : (await response.text()).trim();
    } catch {
      return "MFS did not answer, so the change may not have been made";
    }
  }

  private notify(text: string, isProblem: boolean): void {
    document.getElementById("notice")?.classList.toggle("bad", isProblem);
    say("notice", text.charAt(0).toUpperCase() + text.slice(1));
    window.clearTimeout(this.noticeTimer);
    this.noticeTimer = window.setTimeout(() => say("notice", ""), NOTICE_MS);
  }
}
