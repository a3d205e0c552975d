/**
 * The four requests that MFS makes of S3, with their time limits and retries, and what their errors mean. The retries are
 * not left to the SDK, whose own end when a reply's headers have come, and know no deadline.
 */
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
} from "@aws-sdk/client-s3";
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { UnavailableError } from "./errors.js";
import type { S3Settings } from "./s3-settings.js";

const MAX_REQUESTS = 32;
const MAX_ATTEMPTS = 6;
/** Codes below status 500 after which the same request may succeed. The SDK corrects its clock after a skew. */
const PASSING = ["RequestTimeout", "RequestTimeTooSkewed", "ConditionalRequestConflict", "OperationAborted"];
const ADVICE: readonly (readonly [codes: RegExp, advice: string])[] = [
  [/^NoSuchBucket$/, "create the bucket first"],
  [/^(InvalidAccessKeyId|SignatureDoesNotMatch)$/, "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"],
  [/^(ExpiredToken|InvalidToken)$/, "renew the keys and AWS_SESSION_TOKEN"],
  [/^AccessDenied$/, "allow these keys to list the bucket, and to get, put and delete its objects"],
  [/^(PermanentRedirect|AuthorizationHeaderMalformed)$/, "set AWS_REGION and AWS_ENDPOINT_URL to the bucket's region"],
  [/^SlowDown$/, "it is limiting the rate of requests, so try again later"],
  [/CERT|SIGNATURE$/, "check its certificate, or name its authority in NODE_EXTRA_CA_CERTS"],
];

export interface S3Timing {
  /** An attempt fails after this long without a connection, or without a byte in either direction. */
  readonly silenceMs: number;
  /** The longest pause before the second attempt. It doubles for each later one. */
  readonly backoffMs: number;
  /** No attempt begins later than this after the first. */
  readonly retryForMs: number;
}

const TIMING: S3Timing = { silenceMs: 5000, backoffMs: 100, retryForMs: 10_000 };

export interface StoredObject {
  readonly name: string;
  readonly size: number;
}

/** The objects under one prefix. Names are relative to it. */
export class S3Bucket {
  private readonly client: S3Client;
  private running = 0;
  private readonly waiting: { readonly resolve: () => void; readonly reject: (error: Error) => void }[] = [];

  constructor(
    private readonly platform: Pick<Platform, "clock" | "random">,
    private readonly settings: S3Settings,
    private readonly timing: S3Timing = TIMING,
  ) {
    // Silences a long notice about versions of the SDK that are not installed.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
    this.client = new S3Client({
      ...settings.client,
      maxAttempts: 1,
      retryMode: "standard",
      requestHandler: { connectionTimeout: timing.silenceMs, socketTimeout: timing.silenceMs },
      // Not every service knows these. The signature covers the SHA-256 of what is put, and chunks have their own hashes.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
      expectContinueHeader: false,
    });
  }

  /** What the object has of the range, which may be less than was asked for. Undefined if there is no such object. */
  get(name: string, range?: { readonly start: number; readonly end: number }): Promise<Buffer | undefined> {
    const input = { ...this.address(name), Range: range && `bytes=${range.start}-${range.end - 1}` };
    return this.request(
      async () => {
        const { Body, ContentLength, ContentRange } = await this.client.send(new GetObjectCommand(input));
        const body = await Body?.transformToByteArray();
        if (!body || body.length !== (ContentLength ?? body.length)) throw new BadReply();
        const bytes = Buffer.from(body.buffer, body.byteOffset, body.length);
        // HTTP lets a server ignore a range.
        return range && !ContentRange ? bytes.subarray(range.start, range.end) : bytes;
      },
      { NoSuchKey: undefined, InvalidRange: Buffer.alloc(0) },
    );
  }

  /** False if `mode` is "create" and the object is there, perhaps from an attempt whose reply was lost. */
  put(name: string, bytes: Buffer, mode: "create" | "replace"): Promise<boolean> {
    const input = { ...this.address(name), Body: bytes, IfNoneMatch: mode === "create" ? "*" : undefined };
    return this.request(() => this.client.send(new PutObjectCommand(input)).then(() => true), {
      PreconditionFailed: false,
    });
  }

  async delete(name: string): Promise<void> {
    await this.request(() => this.client.send(new DeleteObjectCommand(this.address(name))), { NoSuchKey: undefined });
  }

  /** The objects whose names start with `folder`, a page at a time, under the rest of their names. */
  async *list(folder: string): AsyncIterable<StoredObject[]> {
    const { Bucket, Key: Prefix } = this.address(folder);
    let token: string | undefined;
    do {
      const input = { Bucket, Prefix, ContinuationToken: token };
      const {
        Contents = [],
        IsTruncated,
        NextContinuationToken,
      } = await this.request(async () => {
        const page = await this.client.send(new ListObjectsV2Command(input));
        // Even status 200 may come with a broken body, which must not pass for the end of the list.
        const isStuck = !page.NextContinuationToken || page.NextContinuationToken === token;
        if (page.IsTruncated === undefined || (page.IsTruncated && isStuck)) throw new BadReply();
        return page;
      });
      yield Contents.map(({ Key = "", Size = 0 }) => ({ name: Key.slice(Prefix.length), size: Size }));
      token = IsTruncated ? NextContinuationToken : undefined;
    } while (token);
  }

  close(): void {
    this.client.destroy();
  }

  private address(name: string): { Bucket: string; Key: string } {
    return { Bucket: this.settings.bucket, Key: this.settings.prefix + name };
  }

  /** `answers` has the result for each error code that is no failure. */
  private async request<T>(attempt: () => Promise<T>, answers: Readonly<Record<string, T>> = {}): Promise<T> {
    const { clock, random } = this.platform;
    if (this.running < MAX_REQUESTS) this.running++;
    else await new Promise<void>((resolve, reject) => this.waiting.push({ resolve, reject }));
    const deadlineMs = clock.nowMs() + this.timing.retryForMs;
    try {
      for (let attempts = 1; ; attempts++) {
        try {
          return await attempt();
        } catch (error) {
          const failure = describe(error);
          if (Object.hasOwn(answers, failure.code)) return answers[failure.code] as T;
          if (!mayPass(failure)) throw this.translate(failure);
          const pauseMs = this.timing.backoffMs * 2 ** (attempts - 1) * (0.5 + random.fraction() / 2);
          if (attempts === MAX_ATTEMPTS || clock.nowMs() + pauseMs > deadlineMs) throw this.giveUp(failure);
          await sleep(clock, pauseMs);
        }
      }
    } finally {
      const next = this.waiting.shift();
      if (next) next.resolve();
      else this.running--;
    }
  }

  /** Those who wait for a turn fail too, or an outage would cost each of them the retries of all before it. */
  private giveUp(failure: Failure): Error {
    const error = this.translate(failure);
    for (const { reject } of this.waiting.splice(0)) reject(error);
    return error;
  }

  private translate({ code, status }: Failure): Error {
    const { bucket, endpoint } = this.settings;
    if (isFull({ code, status })) return new FsError("ENOSPC", `the bucket ${bucket} is full; raise its quota`);
    const advice = ADVICE.find(([codes]) => codes.test(code))?.[1] ?? "check that an S3 service is running there";
    const cause = status === undefined ? code : `${status} ${code}`;
    return new UnavailableError(`the bucket ${bucket} at ${endpoint} is unavailable (${cause}); ${advice}`);
  }
}

class BadReply extends Error {
  override readonly name = "BadReply";
}

/** All that is kept of an error. The rest may quote the request, with its key's name and its session token. */
interface Failure {
  readonly code: string;
  /** Undefined if no whole reply came. */
  readonly status: number | undefined;
}

function describe(error: unknown): Failure {
  const { name, $metadata } = error as Error & { $metadata?: { httpStatusCode?: number } };
  const code = codeOf(error) ?? name;
  return { code: /^[\w.]{1,64}$/.test(code) ? code : "Unknown", status: $metadata?.httpStatusCode };
}

/** Amazon's buckets have no limit. Ceph's have quotas, and other services answer "Insufficient Storage". */
function isFull({ code, status }: Failure): boolean {
  return code === "QuotaExceeded" || status === 507;
}

function mayPass(failure: Failure): boolean {
  const { code, status } = failure;
  if (status === undefined || status < 300 || PASSING.includes(code)) return true;
  return status === 408 || status === 429 || (status >= 500 && status !== 501 && !isFull(failure));
}
