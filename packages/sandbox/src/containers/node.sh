# The first process of a node's container. Arguments go to initdb. A replica has UPSTREAM, its primary's address.
set -e
umask 077
data=/tmp/data
if [ ! -d "$data" ]; then
  if [ -n "$UPSTREAM" ]; then
    PGPASSWORD=$(cat /sandbox/password) pg_basebackup --dbname="$UPSTREAM" --pgdata="$data" --checkpoint=fast --no-sync
  else
    initdb --pgdata="$data" --pwfile=/sandbox/password "$@" >/dev/null
    echo "$INCLUDE_LINE" >>"$data/postgresql.conf"
  fi
  cp /sandbox/files/* "$data"
fi
exec postgres -D "$data"
