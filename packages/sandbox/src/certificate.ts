import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';

export interface Certificate {
  readonly pem: string;
  readonly keyPem: string;
}

const DAY_MS = 86_400_000;
const TAG = { boolean: 1, integer: 2, bits: 3, octets: 4, oid: 6, utf8: 12, utcTime: 23, sequence: 0x30, set: 0x31 };
const CONTEXT_TAG = { version: 0xa0, extensions: 0xa3, dnsName: 0x82, ipAddress: 0x87 };
const OID = {
  ecdsaWithSha256: '2a8648ce3d040302',
  commonName: '550403',
  subjectAltName: '551d11',
  basicConstraints: '551d13',
};

function der(tag: number, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const size = body.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}

const sequence = (...parts: Buffer[]): Buffer => der(TAG.sequence, ...parts);
const oid = (hex: string): Buffer => der(TAG.oid, Buffer.from(hex, 'hex'));
const extension = (id: string, ...parts: Buffer[]): Buffer => sequence(oid(id), der(TAG.octets, sequence(...parts)));

function daysFromNow(days: number): Buffer {
  const digits = new Date(Date.now() + days * DAY_MS).toISOString().replace(/\D/g, '');
  return der(TAG.utcTime, Buffer.from(`${digits.slice(2, 14)}Z`));
}

/** Node.js reads certificates but cannot issue them, and the sandbox must not need `openssl`. */
export function selfSignedCertificate(): Certificate {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const algorithm = sequence(oid(OID.ecdsaWithSha256));
  const name = sequence(der(TAG.set, sequence(oid(OID.commonName), der(TAG.utf8, Buffer.from('localhost')))));
  const extensions = sequence(
    extension(OID.basicConstraints, der(TAG.boolean, Buffer.from([0xff]))),
    extension(
      OID.subjectAltName,
      der(CONTEXT_TAG.dnsName, Buffer.from('localhost')),
      der(CONTEXT_TAG.ipAddress, Buffer.from([127, 0, 0, 1])),
    ),
  );
  const body = sequence(
    der(CONTEXT_TAG.version, der(TAG.integer, Buffer.from([2]))),
    der(TAG.integer, Buffer.from([1]), randomBytes(8)),
    algorithm,
    name,
    sequence(daysFromNow(-1), daysFromNow(365)),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(CONTEXT_TAG.extensions, extensions),
  );
  const signature = der(TAG.bits, Buffer.from([0]), sign('sha256', body, privateKey));
  return {
    pem: new X509Certificate(sequence(body, algorithm, signature)).toString(),
    keyPem: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}
