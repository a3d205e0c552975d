/** How the commands of administration reach `Client.admin` in a running mount. */
import type { Administration } from "../../cachemgr/admin/administration.js";
import { SetupError } from "../../protocol/errors.js";
import type { Step } from "../progress.js";

export type Part = keyof Administration;
export type MethodOf<P extends Part> = keyof Administration[P] & string;
type Signature<P extends Part, M extends MethodOf<P>> = Extract<
  Administration[P][M],
  (...given: never[]) => Promise<unknown>
>;
export type ArgumentOf<P extends Part, M extends MethodOf<P>> = Parameters<Signature<P, M>>[0];
export type ResultOf<P extends Part, M extends MethodOf<P>> = Awaited<ReturnType<Signature<P, M>>>;

/** The methods check what they are given, and the server checks it again. */
export async function answerAdmin(
  admin: Administration,
  { part, method, argument }: { readonly part: string; readonly method: string; readonly argument?: unknown },
  job: { readonly signal: AbortSignal; report(step: Step): void },
): Promise<unknown> {
  const target: object = Object.hasOwn(admin, part) ? admin[part as Part] : {};
  const methods: Record<string, unknown> = Object.getPrototypeOf(target);
  const call =
    methods !== Object.prototype && method !== "constructor" && Object.hasOwn(methods, method) && methods[method];
  if (typeof call !== "function")
    throw new SetupError("the mount does not understand this request; use the version of mfs that mounted it");
  return call.call(target, argument, job);
}
