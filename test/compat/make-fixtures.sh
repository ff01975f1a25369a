#!/bin/sh
# Has release 0.1.0 write test/compat/0.1.0/stored, which stored_SUITE opens. Keys are random, so a
# second run gives other files; the committed ones stay as they are. Their private keys guard nothing.
set -eu
app=$(sh "$(dirname "$0")/../../scripts/build-released.sh")
PATH=$app/priv/bin:$PATH
mkdir "$(dirname "$0")/0.1.0/stored"
cd "$(dirname "$0")/0.1.0/stored"
ages=900years

on_node() {
    erl -noshell -pa "$app/ebin" -proto_dist barrel_quic -epmd_module barrel_quic_epmd -start_epmd false \
        -name node@127.0.0.1 -setcookie unused -kernel logger_level error \
        -barrel_quic auth_key_dir '"node"' listen_address '{127,0,0,1}' -eval "$1, halt()."
}

certify() {
    barrel-quic ca sign "$1/node.pub" --ca-dir ca --name "$1@*" --expires $ages --meta role=worker \
        --meta zone=zürich --out "$1/node.cert"
}

# `pinned' knows the node by its first key alone. The others have the first CA's certificates.
barrel-quic ca init --ca-dir ca
for name in node pinned certified revoked; do barrel-quic --dir $name keygen; done
for name in node certified revoked; do certify $name && cp ca/ca.pub $name/; done
barrel-quic --dir pinned pin node@127.0.0.1 node/node.pub
barrel-quic --dir node pin pinned@127.0.0.1 pinned/node.pub
on_node 'ok = barrel_quic:pin(list_to_atom("revoked@127.0.0.1"), {file, "revoked/node.pub"})'

barrel-quic ca revoke revoked/node.pub --ca-dir ca --out revocation.pem
barrel-quic ca rotate --ca-dir ca --grace $ages --out endorsement.pem
on_node 'ok = barrel_quic:revoke({file, "revocation.pem"}),
         ok = barrel_quic:rotate_ca({file, "endorsement.pem"}),
         {ok, _} = barrel_quic:rotate_identity(#{keep_old => true})'
certify node
on_node '{ok, Signed} = barrel_quic:sign(#{order => 42, items => [<<"tea">>, 1.5]}),
         ok = file:write_file("payload.signed", Signed)'
