/** The kernel's FUSE protocol, translated to `FileSystem` calls. */
import type { FileSystem } from "../cachemgr/file-system.js";
import type { Logger } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import { Device } from "./device.js";
import {
  canonicalMountPoint,
  isMounted,
  type KernelMountOptions,
  mountInKernel,
  unmountFromKernel,
} from "./mounting.js";
import { ThreadNotifier } from "./notifier.js";
import { Session } from "./session.js";

export { prepareMountPoint } from "./mounting.js";

export interface MountOptions extends KernelMountOptions {
  readonly mountPoint: string;
  readonly logger: Logger;
}

export interface Mount {
  /** Resolves when the mount has gone, whoever unmounted it, and every handle has been released. */
  readonly ended: Promise<void>;
  /**
   * Resolves once the mount has ended. If it is in use this throws a `SetupError`, unless `lazy` is set: then what
   * programs have written is kept, and their further calls fail.
   */
  unmount(options?: { readonly lazy?: boolean }): Promise<void>;
}

/** Resolves when the mount answers. This process must never use the mount itself, since it would wait for itself. */
export async function mountFileSystem(fs: FileSystem, options: MountOptions): Promise<Mount> {
  const { logger } = options;
  const mountPoint = await canonicalMountPoint(options.mountPoint);
  const fd = await mountInKernel(mountPoint, options);
  const device = new Device(fd, logger);
  let onInit = (_refusal?: unknown): void => {};
  const refusal = new Promise<unknown>((resolve) => {
    onInit = resolve;
  });
  const session = new Session({ fs, channel: device, notifier: new ThreadNotifier(fd, logger), logger, onInit });
  let isConnected = true;
  let end = (): void => {};
  const ended = new Promise<void>((resolve) => {
    end = resolve;
  })
    .then(() => session.close())
    .finally(() => device.close());
  device.start({
    receive: (buffer, length) => session.receive(buffer, length),
    disconnected: () => {
      isConnected = false;
      onInit(new SetupError(`${mountPoint} was unmounted as it started; mount it again`));
      end();
    },
  });

  async function unmount({ lazy = false }: { readonly lazy?: boolean } = {}): Promise<void> {
    // Once the connection has ended, whatever is mounted there is someone else's.
    if (isConnected && isMounted(mountPoint)) await unmountFromKernel(mountPoint, lazy);
    isConnected = false;
    end();
    await ended;
  }

  const problem = await refusal;
  if (problem === undefined) return { ended, unmount };
  await unmount({ lazy: true });
  throw problem;
}
