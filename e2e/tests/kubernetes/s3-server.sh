#!/bin/sh
# The script of a pod that runs SeaweedFS, for outlets.rs.
cd /tmp || exit
cat >s3.json <<JSON
{"identities": [{"name": "logboom", "actions": ["Read", "Write", "List"],
  "credentials": [{"accessKey": "id", "secretKey": "$PASSWORD"}]}]}
JSON
weed server -filer -s3 -dir=. -s3.config=s3.json -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3.ip.bind=0.0.0.0 \
  -master.telemetry=false -s3.port.iceberg=0 -s3.port.lance=0 \
  -master.volumeSizeLimitMB=16 -volume.max=20 -volume.minFreeSpace=100MiB &
until echo 's3.bucket.create -name logs' | weed shell -master=127.0.0.1:9333; do sleep 1; done
wait
