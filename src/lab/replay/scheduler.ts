/**
 * Runs each process's steps in order, with its think time, and the processes side by side. Where two steps of different
 * processes could affect each other, they keep the trace's order, so the results do not depend on the link.
 */
import type { Clock, Timer } from "../../platform/clock.js";
import type { Resource, Step } from "./plan.js";

/** No process runs further ahead of the slowest than this many steps, which bounds the memory. */
const WINDOW_STEPS = 20_000;
/** A real timer cannot time less, so shorter pauses add up until they reach it. */
const MIN_PAUSE_MS = 1;
/** Steps that never wait would otherwise keep timers, signals and the network from their turn. */
const STEPS_PER_TURN = 64;

interface Process {
  last: Task | undefined;
  /** When its last call ended in the trace, and in the replay. */
  tracedEndMs: number;
  endMs: number;
  owedMs: number;
}

interface Task {
  readonly step: Step;
  readonly process: Process;
  readonly thinkMs: number;
  readonly followers: Task[];
  waitingFor: number;
}

/** The unfinished tasks that the next user of a resource may have to wait for. */
interface Users {
  exclusive: Task | undefined;
  readonly shared: Set<Task>;
}

export class Scheduler {
  /** When the first step could start. */
  startMs = 0;
  readonly #processes = new Map<string | undefined, Process>();
  readonly #users = new Map<Resource, Users>();
  readonly #pauses = new Set<Timer>();
  #firstMs: number | undefined;
  #unfinished = 0;
  #running = 0;
  #started = 0;
  #failure: { readonly reason: unknown } | undefined;
  #settle: () => void = () => {};

  constructor(
    private readonly clock: Clock,
    private readonly steps: Iterator<Step>,
    private readonly timeScale: number,
    private readonly perform: (step: Step) => Promise<void>,
  ) {}

  /** When it settles, no step is running. */
  async run(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    const abort = (): void => this.#fail(signal?.reason);
    signal?.addEventListener("abort", abort);
    const ready = this.#admit();
    this.startMs = this.clock.nowMs();
    await new Promise<void>((resolve) => {
      this.#settle = resolve;
      this.#begin(ready);
    });
    signal?.removeEventListener("abort", abort);
    if (this.#failure) throw this.#failure.reason;
  }

  /** Fills the window, and returns the new tasks that wait for no other. */
  #admit(): Task[] {
    const ready: Task[] = [];
    while (this.#unfinished < WINDOW_STEPS) {
      const next = this.steps.next();
      if (next.done) break;
      const task = this.#taskOf(next.value);
      this.#unfinished++;
      if (task.waitingFor === 0) ready.push(task);
    }
    return ready;
  }

  #taskOf(step: Step): Task {
    const { timeMs, durationMs = 0, process: name } = step.event;
    this.#firstMs ??= timeMs;
    const process = this.#processes.get(name) ?? { last: undefined, tracedEndMs: 0, endMs: 0, owedMs: 0 };
    this.#processes.set(name, process);
    const atMs = timeMs === undefined ? process.tracedEndMs : timeMs - (this.#firstMs ?? 0);
    const thinkMs = Math.max(0, atMs - process.tracedEndMs) * this.timeScale;
    process.tracedEndMs = Math.max(process.tracedEndMs, atMs + durationMs);

    const task: Task = { step, process, thinkMs, followers: [], waitingFor: 0 };
    const follow = (earlier: Task | undefined): void => {
      if (!earlier || earlier === task || earlier.followers.at(-1) === task) return;
      earlier.followers.push(task);
      task.waitingFor++;
    };
    follow(process.last);
    process.last = task;
    for (const resource of step.shared) {
      const users = this.#usersOf(resource);
      follow(users.exclusive);
      users.shared.add(task);
    }
    for (const resource of step.exclusive) {
      const users = this.#usersOf(resource);
      follow(users.exclusive);
      users.shared.forEach(follow);
      users.shared.clear();
      users.exclusive = task;
    }
    return task;
  }

  #usersOf(resource: Resource): Users {
    const users = this.#users.get(resource) ?? { exclusive: undefined, shared: new Set() };
    this.#users.set(resource, users);
    return users;
  }

  #begin(ready: readonly Task[]): void {
    for (const task of this.#failure ? [] : ready) {
      const { process } = task;
      const dueMs = this.startMs + process.endMs + process.owedMs + task.thinkMs;
      const pauseMs = dueMs - this.clock.nowMs();
      process.owedMs = pauseMs < MIN_PAUSE_MS ? Math.max(0, pauseMs) : 0;
      if (pauseMs >= MIN_PAUSE_MS) this.#startAfter(pauseMs, task);
      else if (++this.#started % STEPS_PER_TURN === 0) this.#startAfter(0, task);
      else this.#start(task);
    }
    if (this.#running === 0 && (this.#failure || this.#unfinished === 0)) this.#settle();
  }

  #startAfter(pauseMs: number, task: Task): void {
    const timer = this.clock.after(pauseMs, () => {
      this.#pauses.delete(timer);
      this.#start(task);
    });
    this.#pauses.add(timer);
  }

  #start(task: Task): void {
    this.#running++;
    this.perform(task.step)
      .finally(() => this.#running--)
      .then(() => this.#finish(task))
      .catch((error: unknown) => this.#fail(error));
  }

  #finish(task: Task): void {
    const { process, step, followers } = task;
    process.endMs = this.clock.nowMs() - this.startMs;
    if (process.last === task) process.last = undefined;
    for (const resource of [...step.shared, ...step.exclusive]) {
      const users = this.#users.get(resource);
      if (!users) continue;
      users.shared.delete(task);
      if (users.exclusive === task) users.exclusive = undefined;
      if (!users.exclusive && users.shared.size === 0) this.#users.delete(resource);
    }
    this.#unfinished--;
    // Whatever still held one finished task would otherwise hold all that came after it.
    const freed = followers.splice(0).filter((follower) => --follower.waitingFor === 0);
    this.#begin([...freed, ...this.#admit()]);
  }

  #fail(reason: unknown): void {
    this.#failure ??= { reason };
    for (const timer of this.#pauses) timer.cancel();
    this.#begin([]);
  }
}
