import { Socket, type OnReadOpts, type SocketConstructorOpts } from 'node:net';

/** All sockets can share it, since each read is copied out before the next. */
const landing = Buffer.allocUnsafeSlow(64 * 1024);

/**
 * For pg's option `stream`. Node gives each read of an ordinary socket memory of its own, which for a short answer costs
 * as much as routing it. This one takes it from the pool of small buffers. TLS reads for itself.
 */
export function openSocket(config?: { readonly ssl?: unknown }): Socket {
  if (config?.ssl) return new Socket();
  const options: SocketConstructorOpts & { onread: OnReadOpts } = {
    onread: {
      buffer: landing,
      callback(size) {
        const chunk = Buffer.allocUnsafe(size);
        landing.copy(chunk, 0, 0, size);
        return socket.push(chunk);
      },
    },
  };
  const socket = new Socket(options);
  return socket;
}
