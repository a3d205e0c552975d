import type { Handlers } from "../../atp/rpc-types.js";
import type { RegistryService } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { isOutage } from "../volumes/keyspace.js";
import { createVolume, moveVolume, removeVolume, renameVolume, volumes } from "./catalogue.js";
import { demandAdmin, type Office } from "./office.js";
import { changeTeam, teams } from "./teams.js";
import { changeUser, inviteUser, revokeDevice, users } from "./users.js";

/** `used` is called at each call. */
export function registryHandlers(office: Office, device: number, used: () => void): Handlers<RegistryService> {
  type Work<Request, Reply> = (office: Office, request: Request) => Reply | Promise<Reply>;
  const serve =
    <Request, Reply>(handle: Work<Request, Reply>) =>
    async (request: Request): Promise<Reply> => {
      used();
      try {
        await office.registry.refresh();
        demandAdmin(office.people, device);
        return await handle(office, request);
      } catch (error) {
        if (!isOutage(error)) throw error;
        throw new FsError(
          "EHOSTDOWN",
          "the server cannot reach its database; when it can, see whether that took effect",
        );
      }
    };
  const done = <Request>(handle: Work<Request, unknown>): ((request: Request) => Promise<Record<string, never>>) =>
    serve(async (_office, request: Request) => {
      await handle(office, request);
      await office.informed();
      return {};
    });
  return {
    users: serve(users),
    inviteUser: serve(inviteUser),
    changeUser: done(changeUser),
    revokeDevice: done(revokeDevice),
    teams: serve(teams),
    changeTeam: done(changeTeam),
    volumes: serve(volumes),
    createVolume: serve(createVolume),
    renameVolume: done(renameVolume),
    removeVolume: done(removeVolume),
    moveVolume: done(moveVolume),
  };
}
