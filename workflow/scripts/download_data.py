from abcg.paper.inputs import fetch_missing
from abcg.studies.job import run_job

if __name__ == "__main__":
    run_job(fetch_missing)
