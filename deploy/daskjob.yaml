# For the dask-kubernetes operator: kubectl apply -f deploy/daskjob.yaml
#
# Push the image of deploy/Dockerfile and name it below. The ReadWriteMany claim dbs-data holds
# job.toml and the scenes. Any pod that reaches the scheduler can run code on the workers: keep
# the service a ClusterIP, and add a NetworkPolicy on a shared cluster.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dbs
spec:
  job:
    spec:
      # One bad scene gives exit status 1, and the operator's default would rerun the job for ever.
      restartPolicy: Never
      securityContext: &unprivileged
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      containers:
        - name: job
          image: &image dbs:0.1.0
          # The operator sets DASK_SCHEDULER_ADDRESS.
          args: [dbs, run, /data/job.toml, --wait, "600"]
          volumeMounts: &mounts
            - { name: data, mountPath: /data }
      volumes: &volumes
        - name: data
          persistentVolumeClaim: { claimName: dbs-data }
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *unprivileged
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 7GB]
              resources:
                requests: { cpu: "2", memory: 8G }
                limits: { memory: 8G }
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          securityContext: *unprivileged
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
                - { name: http-dashboard, containerPort: 8787, protocol: TCP }
              readinessProbe:
                httpGet: { port: http-dashboard, path: /health }
                initialDelaySeconds: 5
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dbs
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
            - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
