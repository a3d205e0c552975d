/**
 * Where a bucket is and how to sign for it. All of it is handed to the SDK outright, since whatever the SDK is left to
 * find for itself it may ask for at the instance metadata address, or at another host that nobody named.
 */
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { parseKnownFiles } from "@smithy/core/config";
import type { Clock } from "../../platform/clock.js";
import { SetupError } from "../../protocol/errors.js";

export type Environment = Readonly<Record<string, string | undefined>>;
type Profile = Readonly<Record<string, string | undefined>>;

const S3_URL = /^s3:\/\/([a-z0-9][a-z0-9.-]{1,61}[a-z0-9])((?:\/[\w-][\w.-]*)*)\/?$/;
const MAX_URL_LENGTH = 512;
/** The SDK asks again 5 minutes before credentials expire, so that this has a changed file noticed within one. */
const CREDENTIALS_LAST_MS = 6 * 60_000;

interface Keys {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
}

export interface S3Settings {
  readonly bucket: string;
  /** Empty, or ending in a slash. */
  readonly prefix: string;
  readonly endpoint: string;
  readonly client: S3ClientConfig;
}

export async function readS3Settings(clock: Clock, url: string, env: Environment): Promise<S3Settings> {
  const [, bucket, path] = (url.length <= MAX_URL_LENGTH && S3_URL.exec(url)) || [];
  if (!bucket) {
    throw new SetupError(
      "that is not a URL for a bucket; write s3://BUCKET/PREFIX, with letters, digits and . _ - / in the prefix",
    );
  }
  const profile = await readProfile(env);
  const endpoint = parseEndpoint(env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || profile.endpoint_url);
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region || "us-east-1";
  if (!/^[a-z0-9]+(-[a-z0-9]+)*$/i.test(region)) {
    throw new SetupError("the S3 region is not a name such as eu-west-1; correct AWS_REGION");
  }
  const first = findKeys(env, profile);
  if (!first) {
    throw new SetupError(
      "there are no keys for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials",
    );
  }
  let keys = first;
  const client: S3ClientConfig = {
    endpoint: endpoint.href,
    forcePathStyle: !/\.amazonaws\.com(\.cn)?$/.test(endpoint.hostname),
    region,
    credentials: async () => {
      // A file that is being rewritten may have none for a moment.
      keys = findKeys(env, await readProfile(env)) ?? keys;
      return { ...keys, expiration: new Date(Number(clock.wallNs() / 1_000_000n) + CREDENTIALS_LAST_MS) };
    },
    // The mode "auto" would look for instance metadata.
    defaultsMode: "standard",
    useFipsEndpoint: false,
    useDualstackEndpoint: false,
  };
  return { bucket, prefix: path ? `${path.slice(1)}/` : "", endpoint: endpoint.origin, client };
}

async function readProfile(env: Environment): Promise<Profile> {
  const files = { filepath: env.AWS_SHARED_CREDENTIALS_FILE, configFilepath: env.AWS_CONFIG_FILE, ignoreCache: true };
  return (await parseKnownFiles(files))[env.AWS_PROFILE || "default"] ?? {};
}

function findKeys(env: Environment, profile: Profile): Keys | undefined {
  const [accessKeyId, secretAccessKey, sessionToken] = env.AWS_ACCESS_KEY_ID
    ? [env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN]
    : [profile.aws_access_key_id, profile.aws_secret_access_key, profile.aws_session_token];
  if (!accessKeyId || !secretAccessKey) return undefined;
  return { accessKeyId, secretAccessKey, sessionToken: sessionToken || undefined };
}

function parseEndpoint(text: string | undefined): URL {
  const example = "set AWS_ENDPOINT_URL to one such as https://s3.eu-west-1.amazonaws.com";
  if (!text) throw new SetupError(`no address is given for the S3 service; ${example}`);
  if (!/^https?:\/\/[^@?#]+$/.test(text) || !URL.canParse(text)) {
    throw new SetupError(`the S3 service's address is not a plain http or https URL; ${example}`);
  }
  return new URL(text);
}
