# Untried: no Kubernetes was at hand where this was written.
#
# Three processes of the Chicago pipeline. The Secret `chicago-crime` must hold KAFKA_BROKERS, DATABASE_URL and
# STREAMHOST_TOKEN. To see the cluster:
#
#   kubectl exec deployment/chicago-crime -- streamhost status /opt/streamhost/manifests/chicago_crime.yaml
#
# The state folder is only a cache, so a Deployment will do. Late and rejected rows would go to files in it and be lost
# with the pod, so a real manifest names topics for them.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: chicago-crime
spec:
  replicas: 3
  # A process with a changed manifest or table is refused while the old ones run.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: chicago-crime
  template:
    metadata:
      labels:
        app: chicago-crime
    spec:
      # Anyone may write to the top of an emptyDir, and streamhost trusts no compile cache below such a folder. So the
      # process gets a private folder inside the volume as its home.
      initContainers:
        - name: make-home
          image: streamhost
          imagePullPolicy: IfNotPresent
          command: [mkdir, -p, -m, "700", /volume/home]
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: state, mountPath: /volume}
      containers:
        - name: streamhost
          image: streamhost
          imagePullPolicy: IfNotPresent
          args: [run, /opt/streamhost/manifests/chicago_crime.yaml, --cluster, --http, "0.0.0.0:8080"]
          envFrom:
            - secretRef:
                name: chicago-crime
          ports:
            - name: http
              containerPort: 8080
          # Off loopback, /healthz needs the token, which a probe cannot take from a Secret.
          livenessProbe:
            tcpSocket: {port: http}
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: state, mountPath: /var/lib/streamhost, subPath: home}
            - {name: tmp, mountPath: /tmp}
      securityContext:
        fsGroup: 10001
      volumes:
        - name: state
          emptyDir: {}
        - name: tmp
          emptyDir: {}
