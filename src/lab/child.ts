/** Calls from the lab to a helper process of its own, over Node's channel. */
import { type ChildProcess, fork } from "node:child_process";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";

const KEPT_ERROR_CHARACTERS = 2000;

type Methods<Api> = { [Name in keyof Api]: (...parameters: never[]) => unknown };

interface Call {
  readonly id: number;
  readonly method: string;
  readonly parameters: unknown[];
}

/** An error as plain data, since cloning one drops its `code`. */
export interface Failure {
  readonly message: string;
  readonly code: string | undefined;
  readonly isSetup: boolean;
}

export type Answer = { readonly result: unknown } | { readonly failure: Failure };

export function failureOf(error: unknown): Failure {
  return { message: messageOf(error), code: codeOf(error), isSetup: error instanceof SetupError };
}

export function resultOf(answer: Answer): unknown {
  if ("result" in answer) return answer.result;
  const { message, code, isSetup } = answer.failure;
  throw isSetup ? new SetupError(message) : Object.assign(new Error(message), { code });
}

/** A script in the lab's folder. Processes and threads cannot load TypeScript, so under a test runner too it is the built one. */
export function builtScript(path: string): URL {
  return new URL(`../../dist/lab/${path}`, import.meta.url);
}

/** The parent's side. The helper has a process group of its own, so that Ctrl-C leaves the order of things to the parent. */
export class Child<Api extends Methods<Api>> {
  /** Resolves when the process has gone, with an error that says how. */
  readonly ended: Promise<Error>;
  private readonly process: ChildProcess;
  private readonly waiting = new Map<number, (answer: Answer) => void>();
  private calls = 0;
  private end: Answer | undefined;

  constructor(script: string, what: string, { parameters, env }: { parameters: string[]; env?: NodeJS.ProcessEnv }) {
    this.process = fork(builtScript(script), parameters, {
      cwd: "/",
      detached: true,
      env: { ...process.env, ...env },
      execArgv: [],
      serialization: "advanced",
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let said = "";
    this.process.stderr?.setEncoding("utf8").on("data", (text: string) => {
      said = (said + text).slice(-KEPT_ERROR_CHARACTERS);
      if (process.env.MFS_LOG === "debug") process.stderr.write(text);
    });
    this.process.on("message", (answer: Answer & { id: number }) => {
      this.waiting.get(answer.id)?.(answer);
      this.waiting.delete(answer.id);
    });
    this.ended = new Promise<string>((resolve) => {
      this.process.on("error", (error) => resolve(error.message));
      this.process.on("close", (code, signal) => resolve(/^\w*Error.*/m.exec(said)?.[0] ?? signal ?? `status ${code}`));
    }).then((cause) => {
      const error = new SetupError(`${what} stopped (${cause}); run it again with MFS_LOG=debug for details`);
      this.end = { failure: failureOf(error) };
      for (const answer of this.waiting.values()) answer(this.end);
      return error;
    });
  }

  async call<Name extends keyof Api & string>(
    method: Name,
    ...parameters: Parameters<Api[Name]>
  ): Promise<Awaited<ReturnType<Api[Name]>>> {
    const answer = await new Promise<Answer>((resolve) => {
      if (this.end) return resolve(this.end);
      const call: Call = { id: ++this.calls, method, parameters };
      this.waiting.set(call.id, resolve);
      // A send fails only if the process is ending, which answers every call.
      this.process.send(call, () => {});
    });
    return resultOf(answer) as Awaited<ReturnType<Api[Name]>>;
  }

  kill(): void {
    this.process.kill("SIGKILL");
  }
}

/** The helper's side. If the parent dies, `onOrphaned` runs and the process ends. */
export function serveParent<Api extends Methods<Api>>(api: Api, onOrphaned: () => Promise<unknown>): void {
  const answer = async ({ method, parameters }: Call): Promise<Answer> => {
    try {
      return { result: await api[method as keyof Api](...(parameters as never[])) };
    } catch (error) {
      return { failure: failureOf(error) };
    }
  };
  const leave = (): void => void onOrphaned().finally(() => process.exit());
  process.stderr.on("error", () => {});
  process.on("message", (call: Call) => {
    void answer(call).then((reply) => process.send?.({ ...reply, id: call.id }, () => {}));
  });
  if (process.connected) process.on("disconnect", leave);
  else leave();
}
