/** How the commands of administration reach `Client.admin` in a running mount. */
import type { Administration } from "../../cachemgr/admin/administration.js";
import { SetupError } from "../../protocol/errors.js";
import type { Request } from "../control/messages.js";
import type { Step } from "../progress.js";

type AdminRequest = Extract<Request, { command: "admin" }>;

export type Part = keyof Administration;
export type MethodOf<P extends Part> = keyof Administration[P] & string;
type Signature<P extends Part, M extends MethodOf<P>> = Extract<
  Administration[P][M],
  (...given: never[]) => Promise<unknown>
>;
export type ArgumentOf<P extends Part, M extends MethodOf<P>> = Parameters<Signature<P, M>>[0];
export type ResultOf<P extends Part, M extends MethodOf<P>> = Awaited<ReturnType<Signature<P, M>>>;

/** Whether a read-only mount must refuse it. */
export function isChange({ method, argument }: AdminRequest): boolean {
  if (method === "quota") return typeof argument === "object" && argument !== null && "bytes" in argument;
  return !["list", "users", "teams", "backUp"].includes(method);
}

/** The methods check what they are given, and the server checks it again. */
export async function answerAdmin(
  admin: Administration,
  { part, method, argument }: AdminRequest,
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
