# databricks bundle deploy --var graph=table:main.graphs.triples,schema=main.gnce,workdir=/Volumes/main/gnce/work/default
bundle:
  name: gnce

sync:
  paths: [., ../../notebooks]

artifacts:
  gnce:
    type: whl
    path: ../..
    build: python -m build --wheel

variables:
  graph:
    description: table:CATALOG.SCHEMA.TABLE, files in a Volume, or a SPARQL endpoint
  workdir:
    description: A folder in a Volume, for the tables and the models
  schema:
    description: CATALOG.SCHEMA, for the tables gnce_*
  queries:
    description: How many to sample and count
    default: "1000000"
  ray_address:
    default: spark
  node_type:
    description: One with a GPU. This one is on AWS.
    default: g5.4xlarge
  spark_version:
    description: An 18 LTS ML runtime for GPUs. `databricks clusters spark-versions` lists them.
    default: 18.x-gpu-ml-scala2.13

targets:
  default:
    default: true

resources:
  jobs:
    pipeline:
      name: gnce pipeline
      max_concurrent_runs: 1
      job_clusters: &clusters
        - job_cluster_key: gpu
          new_cluster:
            spark_version: ${var.spark_version}
            node_type_id: ${var.node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER  # Shared and serverless compute have no SparkContext, and no Ray.
            spark_conf:
              spark.task.resource.gpu.amount: "0"  # Leaves the GPUs to Ray.
      # One after the other, since a work directory takes one run at a time.
      tasks:
        - task_key: ingest
          <<: &on_the_cluster
            job_cluster_key: gpu
            max_retries: 1
            min_retry_interval_millis: 150000  # A killed run holds the directory for two minutes.
            libraries:
              - whl: ../../dist/*.whl
              - maven: {coordinates: "io.graphframes:graphframes-spark4_2.13:0.12.3"}
              - pypi: {package: "deltalake>=1.7,<2"}
              - pypi: {package: "graphframes-py==0.12.3"}
              - pypi: {package: "gensim>=4.4,<5"}
              - pypi: {package: "httpx>=0.27,<1"}
              - pypi: {package: "ijson>=3.3,<4"}
              - pypi: {package: "jinja2>=3.1.6,<4"}
              - pypi: {package: "matplotlib>=3.9,<4"}
              - pypi: {package: "pyarrow>=23,<27"}
              - pypi: {package: "pydantic>=2.9,<3"}
              - pypi: {package: "pyoxigraph>=0.5,<0.6"}
              - pypi: {package: "ray[client,train]>=2.61,<2.62"}
              - pypi: {package: "scipy>=1.12,<2"}
              - pypi: {package: "torch-geometric>=2.8,<2.9"}
          python_wheel_task:
            <<: &command
              package_name: gnce
              entry_point: gnce
            parameters:
              - ingest
              - ${var.graph}
              - --workdir=${var.workdir}
              - --set=sample.queries=${var.queries}
              - --set=ray.address=${var.ray_address}
        - <<: *on_the_cluster
          task_key: sample
          depends_on: [{task_key: ingest}]
          python_wheel_task: {<<: *command, parameters: [stage, sample, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: label
          depends_on: [{task_key: sample}]
          python_wheel_task: {<<: *command, parameters: [stage, label, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: walk
          depends_on: [{task_key: label}]
          python_wheel_task: {<<: *command, parameters: [stage, walk, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: embed
          depends_on: [{task_key: walk}]
          python_wheel_task: {<<: *command, parameters: [stage, embed, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: featurize
          depends_on: [{task_key: embed}]
          python_wheel_task: {<<: *command, parameters: [stage, featurize, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: train
          depends_on: [{task_key: featurize}]
          python_wheel_task: {<<: *command, parameters: [stage, train, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: calibrate
          depends_on: [{task_key: train}]
          python_wheel_task: {<<: *command, parameters: [stage, calibrate, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: evaluate
          depends_on: [{task_key: calibrate}]
          python_wheel_task: {<<: *command, parameters: [stage, evaluate, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: publish
          depends_on: [{task_key: evaluate}]
          python_wheel_task: {<<: *command, parameters: [stage, publish, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: export
          depends_on: [{task_key: publish}]
          python_wheel_task: &export
            <<: *command
            parameters: [export, "--workdir=${var.workdir}", "--schema=${var.schema}"]

    retraining:
      name: gnce retraining
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 0 3 * * ?
        timezone_id: UTC
      job_clusters: *clusters
      tasks:
        - <<: *on_the_cluster
          task_key: retrain
          python_wheel_task: {<<: *command, parameters: [retrain, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: prune
          depends_on: [{task_key: retrain}]
          python_wheel_task: {<<: *command, parameters: [prune, "--workdir=${var.workdir}"]}
        - <<: *on_the_cluster
          task_key: export
          depends_on: [{task_key: prune}]
          python_wheel_task: *export
