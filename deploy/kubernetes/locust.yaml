apiVersion: v1
kind: Service
metadata:
  name: locust
spec:
  selector: { app: locust }
  ports:
    - { name: web, port: 8089 }
    - { name: workers, port: 5557 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: locust
spec:
  replicas: 1
  selector:
    matchLabels: { app: locust }
  template:
    metadata:
      labels: { app: locust }
    spec:
      containers:
        - name: main
          image: lagwise
          command: [locust]
          args:
            - --locustfile=/etc/lagwise/locustfile.py
            - --scenario=/etc/lagwise/scenario.toml
            - --host=http://dispatcher:8080
            - --master
            - --users=2
          ports:
            - { name: web, containerPort: 8089 }
            - { name: workers, containerPort: 5557 }
          readinessProbe:
            httpGet: { path: /, port: 8089 }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { cpu: "1", memory: 512Mi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: locust-workers
spec:
  replicas: 2
  selector:
    matchLabels: { app: locust-workers }
  template:
    metadata:
      labels: { app: locust-workers }
    spec:
      containers:
        - name: main
          image: lagwise
          command: [locust]
          args: [--locustfile=/etc/lagwise/locustfile.py, --worker, --master-host=locust]
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { cpu: "1", memory: 512Mi }
