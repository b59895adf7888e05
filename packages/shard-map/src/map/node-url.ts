/** The parameters that say where a server is, and how to know that it is the right one. */
const OF_THE_SERVER = ['host', 'port', 'ssl', 'sslmode', 'sslrootcert', 'sslnegotiation', 'uselibpqcompat'];
/** How some hosts tell their servers apart behind one address. */
const ENDPOINT = /^(endpoint|project)=[\w-]+$/;

/**
 * Splits a node's URL into the server's address and the login parameters, such as `options` and `sslcert`. The
 * catalog's URLs carry those of the role that ran `init`, which no other role may use.
 */
export function splitNodeUrl(url: string): { server: string; login: string[] } {
  const [base = '', ...query] = url.split('?');
  const parameters = query.join('?').split('&').filter(Boolean);
  const kept = parameters.filter((parameter) => {
    const [[name, value] = ['', '']] = new URLSearchParams(parameter);
    return OF_THE_SERVER.includes(name) || (name === 'options' && ENDPOINT.test(value));
  });
  return {
    server: `${base.replace(/\/\/[^/]*@/, '//')}${kept.length > 0 ? `?${kept.join('&')}` : ''}`,
    login: parameters.filter((parameter) => !kept.includes(parameter)),
  };
}
