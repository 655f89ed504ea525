"""Fine-tuning with Trainer, and scoring the XTREME-UP tasks."""
