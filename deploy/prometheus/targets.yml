# Every daemon of one deployment. Prometheus notices a change to this file by itself.
- targets: ["127.0.0.1:9464"]
