name: mlflow
uri: null
